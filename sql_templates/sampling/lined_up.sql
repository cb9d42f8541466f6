-- One row per unit, as an interval on a line on which its stratum's units lie end to end.
-- Lengths are integers (ticks of 2^-52), so that their sums do not depend on the order of adding.
SELECT
    unit, stratum, n, certain, probability, ticks,
    sum(ticks) OVER (
        PARTITION BY stratum
        ORDER BY {% for column in order %}order_{{ loop.index }} ASC NULLS LAST, {% endfor %}unit ASC
        ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS cumulative_ticks,
    sum(ticks) OVER (PARTITION BY stratum) AS length
FROM (
{% if without_replacement %}
    SELECT *, CAST(CASE WHEN probability < 1 THEN probability ELSE 0 END * 4503599627370496 AS BIGINT) AS ticks
{% else %}
    SELECT *, CAST(probability / n * 4503599627370496 AS BIGINT) AS ticks
{% endif %}
    FROM sized
)
