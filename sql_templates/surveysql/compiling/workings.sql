-- The same rows, with the next step of the arithmetic and its slope on each total.
SELECT
    *,
{{ sql.named(columns) }}
FROM {{ previous }}{{ dialect.computed_once }}
