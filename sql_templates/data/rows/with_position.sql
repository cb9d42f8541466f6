-- One row per row of the source, in any order, with its position there as the last column.
{{ sql.with_steps(steps) }}
SELECT {{ sql.leading(aliases) }}position
FROM {{ sql.last(steps) }}
