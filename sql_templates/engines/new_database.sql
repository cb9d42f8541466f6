-- No rows. A new database file, in a format that older releases of DuckDB open too.
ATTACH {{ path | literal }} AS new_database (STORAGE_VERSION 'v1.5.0')
