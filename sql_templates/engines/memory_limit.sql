-- One row: DuckDB's limit on memory.
SELECT parse_formatted_bytes(current_setting('memory_limit')) AS bytes
