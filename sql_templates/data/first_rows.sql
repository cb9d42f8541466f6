-- One row per row of a source that should be small, up to a limit.
SELECT {% for column in columns %}{{ column | quote }}{{ ", " if not loop.last }}{% endfor +%}
FROM {{ table }} AS source_table
LIMIT {{ limit }}
