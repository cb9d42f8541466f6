-- One row per class, in order: under each weight, the sums over the rows that trimming may change.
{{ sql.with_steps(steps) }}, bounded AS (
    SELECT sample.*, given.profile, {{ bound }} AS bound
    FROM {{ sql.last(steps) }} AS sample
    JOIN {{ given }} AS given ON {{ sql.same("sample", "given", keys) }}
    WHERE weight > 0
)
SELECT
{% for weight, base_factor in weights %}
    {{ dialect.exact_sum(weight) }} AS total_{{ loop.index0 }},
    {{ dialect.exact_sum("CASE WHEN bound IS NULL THEN " ~ weight ~ " END") }} AS free_{{ loop.index0 }},
    {{ dialect.exact_sum("bound * " ~ base_factor) }} AS bounds_{{ loop.index0 }},
    sum({{ base_factor }}) AS count_{{ loop.index0 }},
{% endfor %}
    profile
FROM bounded
GROUP BY profile
ORDER BY profile ASC
