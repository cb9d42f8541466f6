-- One row, unless the expression `value` fails on some row.
{{ sql.with_steps(steps) }}
SELECT count(value) = 0 AS is_empty FROM inputs
