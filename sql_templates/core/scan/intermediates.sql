-- One row per row, with numbers that several terms use.
SELECT
    *,
{{ sql.named(columns) }}
FROM {{ previous }}{{ dialect.computed_once }}
