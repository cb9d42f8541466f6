-- One row per unit, as a stretch of its stratum's line. Whole numbers add up alike in any order.
SELECT
    unit, stratum, n, certain, probability, ticks,
    sum(ticks) OVER (
        PARTITION BY stratum
        ORDER BY {% for number in range(order) %}order_{{ loop.index }} ASC NULLS LAST, {% endfor %}unit ASC
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS reach,
    sum(ticks) OVER (PARTITION BY stratum) AS length
FROM (
    SELECT *, CAST({{ "CASE WHEN probability < 1 THEN probability ELSE 0 END" if capped else "probability / n" }} * 4503599627370496 AS BIGINT) AS ticks
    FROM sized
)
