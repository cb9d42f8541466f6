-- One row: how many of a stage's units a source's query drops, from the strata that it keeps.
{% macro units(rows) %}
    SELECT
{% for key in strata %}
        {{ key }} AS stratum_{{ loop.index }},
{% endfor %}
        sample_row >> {{ row_bits }} AS sample_table,
        count(DISTINCT {{ "row(" ~ unit | join(", ") ~ ")" if unit else "sample_row" }}) AS n_units
    FROM {{ rows }}
    WHERE sample_row IS NOT NULL{% if weight %} AND ({{ weight | join(" IS NOT NULL OR ") }} IS NOT NULL){% endif +%}
{% if copy %}
        AND ({{ copy }} IS NULL OR {{ copy }} IN (SELECT {{ copy }} FROM {{ kept }}))
{% endif %}
    GROUP BY ALL
{% endmacro %}
SELECT coalesce(sum(greatest(every.n_units - kept.n_units, 0)), 0) AS lost
FROM (
{{ units(every) }}) AS every
JOIN (
{{ units(kept) }}) AS kept ON every.sample_table = kept.sample_table
{% for key in strata %}
    AND every.stratum_{{ loop.index }} IS NOT DISTINCT FROM kept.stratum_{{ loop.index }}
{% endfor %}
