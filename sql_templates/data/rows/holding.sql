-- One row per row, up to one, whose value is a given text.
{{ sql.with_steps(steps) }}
SELECT value
FROM inputs
WHERE CAST(value AS VARCHAR) = {{ text }}
LIMIT 1
