-- One row of the source.
{{ sql.with_steps(steps) }}
SELECT * FROM {{ sql.last(steps) }} LIMIT 1
