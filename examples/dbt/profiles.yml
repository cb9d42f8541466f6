schools:
  target: local
  outputs:
    local:
      type: duckdb
      path: schools.duckdb
