"""DuckDB's parse trees as typed nodes.

Only this package knows the keys and the names in DuckDB's JSON, which change between its minor
versions. `nodes` has the expressions, the walker and the rewriter, and `queries` has the queries
and their tables.
"""
