-- One row per scalar macro that the user has defined.
SELECT function_name AS name, parameters, macro_definition AS body
FROM duckdb_functions()
WHERE function_type = 'macro' AND NOT internal
