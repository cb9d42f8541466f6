-- One row per row of the source.
{{ sql.with_steps(steps) }}
SELECT * FROM {{ sql.last(steps) }}
