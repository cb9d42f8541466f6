-- One row per class, in order, with each weight's total over all its rows and over its respondents.
{{ sql.with_steps(steps) }}
SELECT
    {{ sql.leading(keys) }}{{ sql.count_where(responded ~ " IS NULL") }} AS unknown,
    {{ sql.count_where(responded ~ " AND weight <> 0") }} AS respondents,
{% for weight in weights %}
    {{ dialect.exact_sum(weight) }} AS sampled_{{ loop.index0 }},
    {{ dialect.exact_sum("CASE WHEN " ~ responded ~ " THEN " ~ weight ~ " END") }} AS responding_{{ loop.index0 }}{{ "," if not loop.last }}
{% endfor %}
FROM {{ sql.last(steps) }}
WHERE weight IS NOT NULL AND ({{ weights | join(" <> 0 OR ") }} <> 0)
{% if keys %}
GROUP BY {{ keys | join(", ") }}
ORDER BY {{ sql.ascending(keys) }}
LIMIT {{ limit }}
{% endif %}
