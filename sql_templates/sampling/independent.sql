{% from "sampling/macros.sql" import uniform %}
-- One row per unit drawn, each on its own.
{{ sql.with_steps(steps) }}
SELECT unit, stratum, probability
FROM sized
WHERE {{ uniform(stream, "unit", "unit") }} < probability
