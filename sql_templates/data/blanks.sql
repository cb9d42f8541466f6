-- One row: how many rows a table of cells has, and whether any may be blank.
SELECT count(*) AS "rows", bool_or(blank) AS blank
FROM {{ cells }}
