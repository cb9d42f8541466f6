-- One row: the spread of the weights before any step and after each, and each step's factors.
{{ sql.with_steps(steps) }}
SELECT
{% for weight in weights %}
    {{ dialect.exact_sum(weight) }} AS total_{{ loop.index0 }},
    sum({{ weight }} * {{ weight }}) AS squares_{{ loop.index0 }},
    count(CASE WHEN {{ weight }} <> 0 THEN 1 END) AS n_{{ loop.index0 }},
{% if not loop.first %}
    min(CASE WHEN {{ weight }} <> 0 THEN factor_{{ loop.index0 }} END) AS least_factor_{{ loop.index0 }},
    max(CASE WHEN {{ weight }} <> 0 THEN factor_{{ loop.index0 }} END) AS greatest_factor_{{ loop.index0 }},
{% endif %}
{% endfor %}
    min(weight) FILTER (WHERE {{ is_kept }}) AS least,
    max(weight) FILTER (WHERE {{ is_kept }}) AS greatest,
    min(weight / {{ weights[0] }}) FILTER (WHERE {{ is_kept }}) AS least_factor,
    max(weight / {{ weights[0] }}) FILTER (WHERE {{ is_kept }}) AS greatest_factor
FROM {{ sql.last(steps) }}
WHERE {{ weights[0] }} <> 0
