-- One row per draw, with the unit that its random point falls on.
{{ sql.with_steps(steps) }}, intervals AS (
    SELECT unit, stratum, probability, (cumulative_ticks - ticks) / length AS start FROM lined_up WHERE ticks > 0
)
SELECT unit, points.stratum, probability, draw
FROM {{ points }} AS points
ASOF JOIN intervals ON points.stratum = intervals.stratum AND point >= start
