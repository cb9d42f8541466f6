-- One row: how many rows meet each of some conditions.
{{ sql.with_steps(steps) }}
SELECT
{% for name, condition in tests.items() %}
    {{ sql.count_where(condition) }} AS {{ name }}{{ "," if not loop.last }}
{% endfor %}
FROM {{ sql.last(steps) }}
WHERE {{ among }}
