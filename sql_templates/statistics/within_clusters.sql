-- One row: the valid rows and their clusters, and weighted squares within clusters and overall.
{{ sql.with_steps(steps) }}, clusters AS (
    SELECT
        count(*) AS row_count,
        sum(weight) AS weight,
        sum(weight * ({{ value }} - {{ mean | number }})) AS total,
        sum(weight * power({{ value }} - {{ mean | number }}, 2)) AS squares
    FROM {{ sql.last(steps) }}
    WHERE {{ is_valid }} AND {{ value }} IS NOT NULL
    GROUP BY {{ ids | join(", ") }}
)
SELECT
    CAST(sum(row_count) AS {{ dialect.double }}) / count(*) AS size,
    sum(squares - coalesce(total * total / nullif(weight, 0), 0)) AS within,
    sum(squares) - power(sum(total), 2) / sum(weight) AS overall
FROM clusters
