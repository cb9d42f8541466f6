-- One row per row, marked valid where it has the values that an estimate needs.
SELECT
    *,
{{ sql.named(columns) }}
FROM {{ previous }}
