-- One row per built-in function that a row-level expression can't simply be trusted with.
SELECT
    function_name,
    max(CASE
        WHEN function_type = 'aggregate' THEN 'aggregate'
        WHEN stability = 'VOLATILE' THEN 'volatile'
    END) AS kind,
    list(macro_definition) FILTER (function_type = 'macro') AS bodies
FROM duckdb_functions()
WHERE function_type IN ('aggregate', 'macro') OR stability = 'VOLATILE'
GROUP BY function_name
