-- One row per cell: the weighted totals of one {{ "stratum" if samples_rows else "sampled unit" }}'s rows in one group.
{{ sql.with_steps(steps) }}
SELECT
{% if keys %}
    {{ keys | join(", ") }},
{% endif %}
{{ sql.named(aggregates) }}
FROM {{ sql.last(steps) }}
GROUP BY ALL
