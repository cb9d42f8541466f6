-- One row per form of each scalar macro that the user has defined.
SELECT
    lower(function_name) AS name,
    lower(database_name) AS catalog,
    lower(schema_name) AS schema,
    in_search_path(database_name, schema_name) AS is_on_path,
    parameters,
    parameter_types AS types,
    macro_definition AS body
FROM duckdb_functions()
WHERE function_type = 'macro' AND NOT internal
