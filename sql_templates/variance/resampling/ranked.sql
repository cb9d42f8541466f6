-- One row per row, numbered within its stratum in the order of its values.
SELECT
    *,
    row_number() OVER (
        PARTITION BY {{ sql.leading(ids) }}{{ weight }} IS NULL
        ORDER BY {{ sql.ascending(order) }}
    ) AS row_rank
FROM {{ previous }}
