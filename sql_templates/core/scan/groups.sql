-- One row per group, numbered in the order of its keys, with its totals.
SELECT
    {{ sql.leading(keys) }}{{ sql.position(keys) }} AS group_id,
{% for key, order in ranked.items() %}
    {{ sql.position(order, "dense_rank") }} AS rank_{{ key }},
{% endfor %}
{% for name in counts %}
    sum(CASE WHEN positive THEN CAST({{ name }} AS {{ dialect.double }}) END) AS {{ name }},
{% endfor %}
{% for name in totals %}
    {{ dialect.exact_sum(name) }} AS {{ name }},
{% endfor %}
    count(*) AS n_cells
FROM {{ cells }}
WHERE {{ sql.in_design(ids) }}
{% if keys %}
GROUP BY {{ keys | join(", ") }}
{% endif %}
