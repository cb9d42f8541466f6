-- One row: how many rows the source has, counting no further than a limit.
{{ sql.with_steps(steps) }}
SELECT count(*) AS n_rows FROM (SELECT 1 AS one FROM source_rows LIMIT {{ limit }}) AS first_rows
