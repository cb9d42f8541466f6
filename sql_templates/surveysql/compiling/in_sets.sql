-- One row per row and grouping set. A key that the set sums over is NULL, and has its bit in the mask.
SELECT
    *,
{{ sql.named(columns) }}
FROM {{ previous }}
CROSS JOIN (SELECT unnest([{{ masks | join(", ") }}]) AS summed) AS masks
