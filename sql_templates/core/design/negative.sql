-- One row per negative weight, up to a few.
{{ sql.with_steps(steps) }}
SELECT {{ weight }} AS weight, CAST(sum(count(*)) OVER () AS BIGINT) AS offenders
FROM {{ sql.last(steps) }}
WHERE {{ weight }} < 0
GROUP BY {{ weight }}
ORDER BY {{ weight }} ASC
LIMIT {{ limit }}
