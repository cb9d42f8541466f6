-- One row per unit that gets factors, in the order of its ids, with its place in each stage.
{% if steps %}
{{ sql.with_steps(steps) }}
{% endif %}
SELECT
    {{ keys | join(", ") }},
{% for stage in stages %}
{% if stage.size %}
    max({{ stage.size }}) AS {{ stage.size }},
{% endif %}
    {{ sql.position(stage.stratum_keys, "dense_rank") }} AS stratum_number_{{ stage.number }},
    {{ sql.position(keys if stage.element_sampling else stage.unit_keys, "dense_rank") }} AS unit_number_{{ stage.number }}{{ "," if not loop.last }}
{% endfor %}
FROM {{ sql.last(steps) if steps else units }}
WHERE {{ sql.present([weight] + ids) }}
GROUP BY {{ keys | join(", ") }}
ORDER BY {{ sql.ascending(keys) }}
