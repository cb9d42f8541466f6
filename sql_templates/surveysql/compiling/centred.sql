{% macro domain() %}({{ "PARTITION BY " if keys }}{{ keys | join(", ") }}){% endmacro %}
-- One row per row, with its domain's means. Squares are taken about them, to keep their digits.
SELECT
    *,
{% for alias, value in centres.items() %}
    coalesce(
        {{ dialect.exact_sum("weight * " ~ value) }} OVER {{ domain() }}
        / nullif({{ dialect.exact_sum("CASE WHEN " ~ value ~ " IS NOT NULL THEN weight END") }} OVER {{ domain() }}, 0), 0
    ) AS {{ alias }}{{ "," if not loop.last }}
{% endfor %}
FROM {{ previous }}
