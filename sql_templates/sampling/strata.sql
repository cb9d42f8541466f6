-- One row per stratum, numbered by its first unit.
SELECT {{ sql.leading(keys) }}min(unit) AS stratum, count(*) AS units, {{ dialect.exact_sum("size") }} AS total
FROM {{ units }}
GROUP BY ALL
ORDER BY stratum ASC
