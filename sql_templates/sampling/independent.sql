-- One row per unit drawn, where each unit is drawn independently of the others.
{% from "sampling/macros.sql" import uniform %}
{{ sql.with_steps(steps) }}
SELECT unit, stratum, probability
FROM sized
WHERE {{ uniform(stream, "unit", "unit") }} < probability
