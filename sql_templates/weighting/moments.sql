-- One row per profile, in order: the totals that trial factors give, and their slopes.
WITH tried AS (
    SELECT
        sample.*,
        profile,
{{ sql.named(factors, "        ") }}
    FROM {{ sample }} AS sample
    JOIN {{ given }} AS given ON {{ sql.same("sample", "given", keys) }}
)
SELECT
{% for name, summand in totals.items() %}
    {{ dialect.exact_sum(summand) }} AS {{ name }},
{% endfor %}
{% for name, summand in slopes.items() %}
    sum({{ summand }}) AS {{ name }},
{% endfor %}
    profile
FROM tried
GROUP BY profile
ORDER BY profile ASC
