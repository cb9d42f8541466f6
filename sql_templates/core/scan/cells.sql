-- One row per cell: the weighted totals of {{ whose }} rows in one group.
{{ sql.with_steps(steps) }}
SELECT
{% if keys %}
    {{ keys | join(", ") }},
{% endif %}
{{ sql.named(aggregates) }}
FROM {{ sql.last(steps) }}
{{ sql.group_by(grouped) }}
