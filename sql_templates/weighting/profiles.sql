-- One row per profile (a combination of categories), in order, with its weight and what could keep it from being adjusted.
{{ sql.with_steps(steps) }}
SELECT
    {{ sql.leading(keys) }}min(weight) AS least,
{% for key in ranked %}
    {{ sql.position([key], "dense_rank") }} AS rank_{{ key }},
{% endfor %}
{% for alias in numeric %}
    count(*) - count({{ alias }}) AS missing_{{ alias }},
{% endfor %}
{% if conflict %}
    {{ sql.count_where(conflict) }} AS conflicts,
{% endif %}
    {{ dialect.exact_sum("weight") }} AS total,
    count(*) AS n_rows
FROM {{ sql.last(steps) }}
WHERE {{ sampled }}
{% if keys %}
GROUP BY {{ keys | join(", ") }}
ORDER BY {{ sql.ascending(keys) }}
{% endif %}
