"""Data that the user already holds: Arrow data, frames, and DuckDB's tables and relations."""
