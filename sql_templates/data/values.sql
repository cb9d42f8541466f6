-- One row: for each of some columns, the list of its distinct values.
SELECT {% for column in columns %}list(DISTINCT {{ column | quote }}) AS {{ column | quote }}{{ ", " if not loop.last }}{% endfor +%}
FROM {{ table }}
