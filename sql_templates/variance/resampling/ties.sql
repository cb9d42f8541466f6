-- One row: how many rows share their stratum and some columns' values with another.
{{ sql.with_steps(steps) }}, alike AS (
    SELECT count(*) AS n_rows FROM {{ sql.last(steps) }} GROUP BY {{ keys | join(", ") }}
)
SELECT {{ sql.count_where("n_rows > 1", "n_rows") }} AS tied FROM alike
