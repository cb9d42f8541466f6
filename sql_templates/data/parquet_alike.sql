-- One row per column that each of the Parquet files has once, and all with the same type.
SELECT lower(name) AS name
FROM parquet_schema({{ paths }})
GROUP BY lower(name)
HAVING count(*) = {{ count }} AND count(DISTINCT file_name) = {{ count }} AND min(duckdb_type) = max(duckdb_type)
