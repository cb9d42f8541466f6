-- One row per row, with the terms to total. They are NULL or 0 where the row is not valid.
SELECT
    *,
{{ sql.named(columns) }}
FROM {{ previous }}
