-- One row per row of the Parquet files, with every column of any of them.
{% from "data/macros.sql" import parquet %}
SELECT * FROM {{ parquet(paths) }}
