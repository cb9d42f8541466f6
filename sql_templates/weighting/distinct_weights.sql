-- One row per class and positive weight, with how many rows have it.
{{ sql.with_steps(steps) }}
SELECT {{ sql.leading(keys) }}weight, count(*) AS n_rows
FROM {{ sql.last(steps) }}
WHERE weight > 0
GROUP BY {{ sql.leading(keys) }}weight
