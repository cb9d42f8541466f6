-- One row: whether the database in use is read-only.
SELECT readonly FROM duckdb_databases() WHERE database_name = current_database()
