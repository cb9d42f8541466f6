-- One row per class, in order, with the weight of all its rows and of its respondents.
{{ sql.with_steps(steps) }}
SELECT
    {{ sql.leading(keys) }}{{ sql.count_where(responded ~ " IS NULL") }} AS unknown,
    {{ sql.count_where(responded ~ " AND weight <> 0") }} AS respondents,
    {{ dialect.exact_sum("weight") }} AS sampled,
    {{ dialect.exact_sum("CASE WHEN " ~ responded ~ " THEN weight END") }} AS responding
FROM {{ sql.last(steps) }}
WHERE {{ sampled }}
{% if keys %}
GROUP BY {{ keys | join(", ") }}
ORDER BY {{ sql.ascending(keys) }}
LIMIT {{ limit }}
{% endif %}
