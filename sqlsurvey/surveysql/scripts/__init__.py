"""SQL scripts, in which a survey is a table and `se()` is just another function.

Each SELECT that estimates is replaced by a plain one over its figures, and DuckDB runs the rest.
"""
