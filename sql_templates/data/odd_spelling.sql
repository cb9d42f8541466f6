-- One row: a text of the column that is a number but not in its plainest spelling, and that number.
SELECT min(cell) AS "text", TRY_CAST(min(cell) AS DOUBLE) AS number
FROM (SELECT {{ column | quote }} AS cell FROM {{ table }})
WHERE TRY_CAST(cell AS DOUBLE) IS NOT NULL
    AND NOT regexp_full_match(cell, '-?(0|[1-9]\d*)(\.\d*[1-9])?(e-\d\d+)?')
