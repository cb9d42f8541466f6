-- One row: how many rows a table has.
SELECT count(*) AS count FROM {{ table }}
