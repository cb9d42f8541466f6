-- One row per table or view on the connection. Of those with one name, SQL takes the least rank.
WITH entries AS (
    SELECT database_name, schema_name, table_name, false AS is_view, NULL AS definition
    FROM duckdb_tables()
    UNION ALL
    SELECT database_name, schema_name, view_name, true, sql
    FROM duckdb_views()
    WHERE NOT internal
)
SELECT
    *,
    database_name = current_database() AS in_current_database,
    database_name = 'temp' OR in_search_path(database_name, schema_name) AS searched,
    CASE
        WHEN database_name = 'temp' THEN 0
        WHEN database_name = current_database() AND schema_name = current_schema() THEN 1
        ELSE 2
    END AS rank
FROM entries
