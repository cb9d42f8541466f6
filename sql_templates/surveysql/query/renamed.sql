-- One row per row, with new names for the columns that a view redefines.
SELECT {% for old, new in names.items() %}{{ old | quote }} AS {{ new | quote }}{{ ", " if not loop.last }}{% else %}1 AS no_columns{% endfor +%}
FROM {{ table }}
