-- One row per copy of the sample in a stacked file, in order, with its number of rows.
{{ sql.with_steps(steps) }}
SELECT copy, count(*) AS n_rows
FROM {{ sql.last(steps) }}
GROUP BY copy
ORDER BY {{ sql.ascending(["copy"]) }}
LIMIT {{ limit }}
