-- One row per row of the source, in its order, under the names that it is saved with.
{{ sql.with_steps(steps) }}
SELECT
{% for alias, name in names.items() %}
    numbered.{{ alias }} AS {{ name | quote }}{{ "," if not loop.last }}
{% endfor %}
FROM {{ sql.last(steps) }} AS numbered
ORDER BY numbered.position ASC
