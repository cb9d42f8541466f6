-- One row per class, in order: what its weights add up to at their bounds, and the rest before trimming.
-- The sum of clip(c·w, low, high) rises with c, along straight lines that bend where a weight meets a bound.
WITH bounded AS (
    SELECT profile, weight, sample.n_rows, low, high, total, given.n_rows * low AS least_total
    FROM {{ weights }} AS sample
    JOIN {{ given }} AS given ON {{ sql.same("sample", "given", keys) }}
), bends AS (
    SELECT profile, total, least_total, low / weight AS c, n_rows * weight AS slope, -n_rows * low AS shift
    FROM bounded
    UNION ALL
    SELECT profile, total, least_total, high / weight, -n_rows * weight, n_rows * high
    FROM bounded
), reached AS (
    SELECT profile, c, total, least_total + sum(shift) OVER so_far + c * sum(slope) OVER so_far AS total_at_c
    FROM bends
    WINDOW so_far AS (PARTITION BY profile ORDER BY c ASC RANGE BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW)
), last_bend AS (
    SELECT profile, coalesce(max(CASE WHEN total_at_c <= total THEN c END), min(c)) AS c
    FROM reached
    GROUP BY profile
)
SELECT
    profile,
    max(c) AS c,
    {{ dialect.exact_sum("n_rows * CASE WHEN low / weight > c THEN low WHEN high / weight <= c THEN high END") }} AS at_bounds,
    {{ dialect.exact_sum("CASE WHEN low / weight <= c AND high / weight > c THEN n_rows * weight END") }} AS between_bounds
FROM bounded
JOIN last_bend USING (profile)
GROUP BY profile
ORDER BY profile ASC
