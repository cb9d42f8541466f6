-- One row per class{{ " and replicate" if by_replicate }}, with its sums of products.
{{ sql.with_steps(steps) }}
SELECT
{% for name, summand in exact.items() %}
    {{ dialect.exact_sum(summand) }} AS {{ name }},
{% endfor %}
{% for name, summand in rounded.items() %}
    sum({{ summand }}) AS {{ name }},
{% endfor %}
    {{ classes }} AS summed_class{{ ", replicate" if by_replicate }}
FROM {{ sql.last(steps) }}
WHERE {{ sql.present(required) }} AND {{ classes }} IS NOT NULL
GROUP BY {{ classes }}{{ ", replicate" if by_replicate }}
