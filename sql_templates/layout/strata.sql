{% set size = tier.size or "CAST(NULL AS DOUBLE)" %}
{% set unequal_parent = parent and parent.sizing == "probability" %}
-- One row per stratum of stage {{ tier.number }}, with the factor that turns its sum of squares into variance.
WITH units AS (
    SELECT
{% if tier.samples_rows %}
        {{ sql.leading(tier.unit_keys) }}{{ size }} AS size,
        sum(row_count) AS sampled,
        {{ sql.count_where("positive", "row_count") }} AS weighted,
{% else %}
        {{ sql.leading(tier.unit_keys) }}1 AS sampled,
        max(CASE WHEN positive THEN 1 ELSE 0 END) AS weighted,
{% endif %}
{% if unequal_parent %}
        min({{ parent.size }}) AS parent_probability,
{% endif %}
        min({{ size }}) AS least,
        max({{ size }}) AS most
    FROM {{ frame }}
    WHERE {{ sql.in_design(ids) }}
    GROUP BY ALL
), counted AS (
    SELECT
        {{ sql.leading(tier.stratum_keys) }}CAST(sum(sampled) AS BIGINT) AS sampled,
        CAST(sum(weighted) AS BIGINT) AS weighted,
{% if unequal_parent %}
        min(parent_probability) AS parent_probability,
{% endif %}
{% if tier.sizing == "probability" %}
        sum(sampled * (1 - least)) AS damping,
        max(most - least) > 0 AS varies,
        count(least) < count(*) AS lacking,
{% else %}
        CAST(sum(sampled) AS DOUBLE) AS damping,
        max(most) > min(least) AS varies,
{% endif %}
        min(least) AS least,
        max(most) AS most
    FROM units
    GROUP BY ALL
), rated AS (
    SELECT
        counted.*,
{% if tier.sizing == "population" %}
        counted.sampled / nullif(counted.least, 0) AS fraction,
{% else %}
        coalesce(counted.least, 0) AS fraction,
{% endif %}
{% if parent %}
        parent.above * {{ "counted.parent_probability" if unequal_parent else "parent.fraction" }} AS above
    FROM counted
    JOIN {{ parent_table }} AS parent ON {{ sql.equal("counted", "parent", parent.stratum_keys) }}
{% else %}
        1e0 AS above
    FROM counted
{% endif %}
)
SELECT
    {{ sql.leading(tier.stratum_keys) }}sampled, weighted, least, most, fraction, above, damping,
    {{ "sampled = 1 AND fraction < 1" if tier.needs_two_units else "FALSE" }} AS lone,
{% if tier.form == "poisson" %}
    above AS factor,
{% else %}
    CASE WHEN sampled > 1 THEN above{{ " * (1 - fraction)" if tier.form == "equal" }} * sampled / (sampled - 1) ELSE 0 END AS factor,
{% endif %}
    CASE
        WHEN most = CAST('Infinity' AS DOUBLE) THEN 'infinite'
{% if tier.sizing != "population" %}
        WHEN least <= 0 OR most > 1 THEN 'range'
{% endif %}
{% if tier.form in ("brewer", "pairwise") %}
        WHEN lacking THEN 'missing'
{% endif %}
        WHEN varies THEN 'varies'
{% if tier.sizing == "population" %}
        WHEN least < sampled THEN 'small'
{% endif %}
    END AS fault
FROM rated
