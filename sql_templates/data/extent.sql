-- One row: a numeric column's least and greatest values as text, and whether all are whole.
SELECT
    CAST(min(number) AS VARCHAR) AS low,
    CAST(max(number) AS VARCHAR) AS high,
    bool_and(number = floor(number)) AS whole
FROM (SELECT {{ column | quote }} AS number FROM {{ table }})
WHERE NOT isnan(CAST(number AS DOUBLE))
