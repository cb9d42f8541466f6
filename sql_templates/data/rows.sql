-- One row per row of the source, with the columns named, or else all.
SELECT {% for column in columns %}{{ column | quote }}{{ ", " if not loop.last }}{% else %}*{% endfor +%}
FROM {{ table }} AS source_table
