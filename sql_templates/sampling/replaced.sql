{% from "sampling/macros.sql" import uniform %}
-- One row per draw, with the unit that its random point falls on.
{{ sql.with_steps(steps) }}, draws AS (
    SELECT stratum, unnest(range(1, CAST(n AS BIGINT) + 1)) AS draw FROM {{ given }}
), points AS (
    SELECT *, {{ uniform(stream, "draw", "stratum, ':', draw") }} AS point FROM draws
), stretches AS (
    SELECT unit, stratum, probability, (reach - ticks) / length AS start FROM lined_up WHERE ticks > 0
)
SELECT unit, points.stratum, probability, draw
FROM points
ASOF JOIN stretches ON points.stratum = stretches.stratum AND point >= start
