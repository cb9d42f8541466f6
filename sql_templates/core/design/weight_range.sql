-- One row: the spread of the weights before any step and after each, and each step's factors.
{{ sql.with_steps(steps) }}, counted AS (
    SELECT *, CASE WHEN {{ still_in | join(" AND ") or "TRUE" }} THEN weight END AS weight_still_in
    FROM {{ sql.last(steps) }}
    WHERE {{ weights[0] }} <> 0
)
SELECT
{% for weight in weights %}
    {{ dialect.exact_sum(weight) }} AS total_{{ loop.index0 }},
    sum({{ weight }} * {{ weight }}) AS squares_{{ loop.index0 }},
    count(nullif({{ weight }}, 0)) AS n_{{ loop.index0 }},
{% if not loop.first %}
    min(CASE WHEN {{ weight }} <> 0 THEN factor_{{ loop.index0 }} END) AS least_factor_{{ loop.index0 }},
    max(CASE WHEN {{ weight }} <> 0 THEN factor_{{ loop.index0 }} END) AS greatest_factor_{{ loop.index0 }},
{% endif %}
{% endfor %}
    min(weight_still_in) AS least,
    max(weight_still_in) AS greatest,
    min(weight_still_in / {{ weights[0] }}) AS least_factor,
    max(weight_still_in / {{ weights[0] }}) AS greatest_factor
FROM counted
