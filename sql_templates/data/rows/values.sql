-- One row per distinct value that is not missing, up to a limit.
{{ sql.with_steps(steps) }}
SELECT DISTINCT value
FROM {{ sql.last(steps) }}
WHERE value IS NOT NULL
LIMIT {{ limit }}
