-- One row per distinct value of a column, up to a limit.
SELECT DISTINCT {{ column | quote }}
FROM {{ table }}
WHERE {{ column | quote }} IS NOT NULL
LIMIT {{ limit }}
