-- No rows: frees a table of cells that is no longer needed.
DROP TABLE IF EXISTS {{ table }}
