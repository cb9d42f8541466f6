-- One row per row of the source, with columns that are copied or computed from its own.
SELECT
{% for name, expression in expressions.items() %}
    {{ expression }} AS {{ name | quote }}{{ "," if not loop.last }}
{% endfor %}
FROM {{ table }} AS coded
