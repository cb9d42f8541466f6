-- One row per domain, in the order of `group_id`, with the rank of each of its keys.
SELECT
{% for key, order in ranked.items() %}
    {{ sql.position(order, "dense_rank") }} AS rank_{{ key }},
{% endfor %}
    {{ sql.leading(keys) }}n_values, largest, group_id
FROM {{ domains }}
ORDER BY group_id ASC
