-- One row: how many combinations of some values the source's first rows have.
{{ sql.with_steps(steps) }}, first_rows AS (
    SELECT {{ aliases | join(", ") }} FROM {{ sql.last(steps) }} LIMIT {{ limit }}
)
SELECT count(*) AS n_values FROM (SELECT DISTINCT * FROM first_rows) AS different
