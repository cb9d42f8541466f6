-- One row: how many sampled rows have no household, and how many households lie in several first-stage units.
{{ sql.with_steps(steps) }}, parts AS (
    SELECT {{ sql.leading(ids) }}count(*) AS n_rows
    FROM {{ sql.last(steps) }}
    WHERE {{ sampled }}
    GROUP BY {{ (ids + units) | join(", ") }}
), households AS (
    SELECT {{ sql.leading(ids) }}sum(n_rows) AS n_rows, {{ "sum(n_rows)" if rows_are_units else "count(*)" }} AS n_units
    FROM parts
    GROUP BY {{ ids | join(", ") }}
)
SELECT
    {{ sql.count_where("NOT (" ~ sql.present(ids) | trim ~ ")", "n_rows") }} AS homeless,
    {{ sql.count_where("n_units > 1") }} AS divided
FROM households
