-- One row: the spread of the weights before any step and after each, and each step's factors.
{% set kept = " FILTER (WHERE " ~ still_in | join(" AND ") ~ ")" if still_in else "" %}
{{ sql.with_steps(steps) }}
SELECT
{% for weight in weights %}
{% set n = loop.index0 %}
{% set is_weighted = "CASE WHEN " ~ weight ~ " <> 0 THEN " %}
    {{ dialect.exact_sum(weight) }} AS total_{{ n }},
    sum({{ weight }} * {{ weight }}) AS squares_{{ n }},
    count({{ is_weighted }}1 END) AS n_{{ n }},
{% if n %}
    min({{ is_weighted }}factor_{{ n }} END) AS least_factor_{{ n }},
    max({{ is_weighted }}factor_{{ n }} END) AS greatest_factor_{{ n }},
{% endif %}
{% endfor %}
    min(weight){{ kept }} AS least,
    max(weight){{ kept }} AS greatest,
    min(weight / {{ weights[0] }}){{ kept }} AS least_factor,
    max(weight / {{ weights[0] }}){{ kept }} AS greatest_factor
FROM {{ sql.last(steps) }}
WHERE {{ weights[0] }} <> 0
