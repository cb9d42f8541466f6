-- One row per table or view in the database. Of those with one name, SQL takes the least rank.
SELECT
    current_database() AS database_name,
    nspname AS schema_name,
    relname AS table_name,
    relkind IN ('v', 'f') AS is_view,
    TRUE AS in_current_database,
    nspname = ANY(current_schemas(true)) AS searched,
    coalesce(array_position(current_schemas(true), nspname), 0) AS rank
FROM pg_catalog.pg_class
JOIN pg_catalog.pg_namespace ON pg_namespace.oid = relnamespace
WHERE relkind IN ('r', 'p', 'm', 'v', 'f') AND nspname NOT IN ('pg_catalog', 'information_schema')
    AND NOT pg_is_other_temp_schema(relnamespace)
