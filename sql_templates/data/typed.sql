-- One row per row of a table of cells, with each column under its own name and type.
SELECT
{% for name, expression in expressions.items() %}
    {{ expression }} AS {{ name | quote }},
{% endfor %}
    cells.file AS {{ file | quote }}
FROM {{ cells }} AS cells
