-- One row per file, in order, with the keys in its folders' names as text.
SELECT {% for column in columns %}CAST({{ column | quote }} AS VARCHAR) AS {{ column | quote }}{{ ", " if not loop.last }}{% endfor +%}
FROM {{ table }}
ORDER BY "file=index" ASC
