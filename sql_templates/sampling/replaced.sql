-- One row per draw, with the unit that its random point falls on.
{% from "sampling/macros.sql" import uniform %}
{{ sql.with_steps(steps) }}, draws AS (
    SELECT stratum, unnest(range(1, CAST(n AS BIGINT) + 1)) AS draw FROM {{ given }}
), points AS (
    SELECT *, {{ uniform(stream, "draw", "stratum, ':', draw") }} AS point FROM draws
), intervals AS (
    SELECT unit, stratum, probability, (cumulative_ticks - ticks) / length AS start FROM lined_up WHERE ticks > 0
)
SELECT unit, points.stratum, probability, draw
FROM points
ASOF JOIN intervals ON points.stratum = intervals.stratum AND point >= start
