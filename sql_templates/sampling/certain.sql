-- One row per stratum, in order: its number of certainty units, and the total size of the others.
{{ sql.with_steps(steps) }}
SELECT
    {{ sql.count_where("probability = 1") }} AS certain,
    {{ dialect.exact_sum("CASE WHEN probability < 1 THEN size END") }} AS rest
FROM sized
GROUP BY stratum
ORDER BY stratum ASC
