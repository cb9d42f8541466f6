-- One row, unless there are none: what the files' footers say of each column's NULLs and range.
SELECT {% for name in columns %}system.main.stats({{ name | quote }}) AS column_{{ loop.index0 }}{{ ", " if not loop.last }}{% endfor +%}
FROM {{ table }}
LIMIT 1
