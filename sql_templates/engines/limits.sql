-- One row: DuckDB's limits on memory and threads.
SELECT parse_formatted_bytes(current_setting('memory_limit')) AS bytes, current_setting('threads') AS threads
