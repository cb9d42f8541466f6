-- One row, unless the expression `value` fails on some row.
{{ sql.with_steps(steps) }}
SELECT max(value) IS NULL AS is_empty FROM inputs
