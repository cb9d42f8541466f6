-- One row per column named, in order, with DuckDB's name for its type.
DESCRIBE SELECT {% for column in columns %}{{ column | quote }}{{ ", " if not loop.last }}{% endfor +%}
FROM {{ table }}
