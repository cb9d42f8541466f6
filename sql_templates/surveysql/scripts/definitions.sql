-- One row per view or macro that the user has defined, with its text.
SELECT view_name AS name, sql
FROM duckdb_views()
WHERE NOT internal
UNION ALL
SELECT function_name, macro_definition
FROM duckdb_functions()
WHERE NOT internal AND macro_definition IS NOT NULL
