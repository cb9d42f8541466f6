-- One row per stratum h of stage {{ stage.number }}: its n_h sampled units, and the factor that turns its sum of squares into variance.
WITH stage_units AS (
    SELECT
{% if stage.unit_keys %}
        {{ stage.unit_keys | join(", ") }},
{% endif %}
{% if stage.element_sampling and stage.size %}
        {{ stage.size }} AS size,
{% endif %}
{% if stage.parent and stage.parent.is_unequal %}
        min({{ stage.parent.size }}) AS parent_probability,
{% endif %}
{% if stage.size %}
        min({{ stage.size }}) AS least,
        max({{ stage.size }}) AS most,
{% endif %}
{% if stage.element_sampling %}
        sum(n_rows) AS units,
        1 AS unit_rows,
        {{ sql.count_where("positive", "n_rows") }} AS weighted_units
{% else %}
        1 AS units,
        sum(n_rows) AS unit_rows,
        max(CASE WHEN positive THEN 1 ELSE 0 END) AS weighted_units
{% endif %}
    FROM {{ units }}
    WHERE {{ sql.in_design(ids) }}
    {{ sql.group_by(stage.unit_keys + ([stage.size] if stage.element_sampling and stage.size else [])) }}
), counted AS (
    SELECT
        {{ sql.leading(stage.stratum_keys) }}{{ sql.count_of("units") }} AS n_h,
{% if stage.parent and stage.parent.is_unequal %}
        min(parent_probability) AS parent_probability,
{% endif %}
{% if stage.is_unequal %}
        {{ sql.count_where("least < 1", "units") }} AS n_uncertain,
        sum(units * (1 - least)) AS sum_one_minus_pi,
        max(most - least) > 0 AS varies,
        count(least) < count(*) AS lacking,
{% elif stage.size %}
        max(most) > min(least) AS varies,
{% endif %}
{% if stage.size %}
        min(least) AS least,
        max(most) AS most,
{% endif %}
{% if stage.has_population %}
        sum(units) / nullif(min(least), 0) AS f_h,
{% elif stage.size %}
        coalesce(min(least), 0) AS f_h,
{% endif %}
        max(unit_rows) AS most_unit_rows,
        {{ sql.count_of("weighted_units") }} AS n_weighted
    FROM stage_units
    {{ sql.group_by(stage.stratum_keys) }}
){% if stage.parent %}, nested AS (
    -- pi_above is the probability of drawing all the units that the stratum lies in.
    SELECT
        counted.*,
        {{ "parent.pi_above * " if stage.parent.parent }}{{ "counted.parent_probability" if stage.parent.is_unequal else "parent.f_h" }} AS pi_above
    FROM counted
    JOIN {{ parents }} AS parent ON {{ sql.equal("counted", "parent", stage.parent.stratum_keys) }}
){% endif +%}
SELECT
    *,
{% if stage.size %}
    CASE
        WHEN most = CAST('Infinity' AS {{ dialect.double }}) THEN 'infinite'
{% if not stage.has_population %}
        WHEN least <= 0 OR most > 1 THEN 'range'
{% endif %}
{% if stage.is_unequal and not stage.is_poisson %}
        WHEN lacking THEN 'missing'
{% endif %}
        WHEN varies THEN 'varies'
{% if stage.has_population %}
        WHEN least < n_h THEN 'small'
{% endif %}
    END AS fault,
{% endif %}
{% if not stage.needs_two_units %}
    FALSE AS singleton,
{% elif stage.is_unequal %}
    n_uncertain = 1 AS singleton,
{% else %}
    n_h = 1{{ " AND f_h < 1" if stage.size }} AS singleton,
{% endif %}
{% if stage.is_poisson %}
    1e0 AS factor
{% elif stage.is_unequal %}
    CASE WHEN n_uncertain > 1 THEN {{ "pi_above * " if stage.parent }}n_uncertain / (n_uncertain - 1e0) ELSE 0 END AS factor
{% else %}
    CASE WHEN n_h > 1 THEN {{ "pi_above * " if stage.parent }}{{ "(1 - f_h) * " if stage.size }}n_h / (n_h - 1e0) ELSE 0 END AS factor
{% endif %}
FROM {{ "nested" if stage.parent else "counted" }}
