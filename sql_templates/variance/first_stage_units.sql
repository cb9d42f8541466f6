-- One row per first-stage unit{{ " of a singleton stratum" if singletons_only }}, numbered in the order of its ids.
WITH used AS (
    SELECT * FROM {{ units }} WHERE {{ sql.in_design(ids) }}
), units AS (
    SELECT {{ sql.leading(stage.unit_keys, "used") }}min({{ probability }}) AS probability
    FROM used
    JOIN {{ strata }} AS strata ON {{ sql.equal("used", "strata", stage.stratum_keys) }}
{% if singletons_only %}
    WHERE singleton
{% endif %}
    {{ sql.group_by(stage.unit_keys, "used") }}
)
SELECT *, {{ sql.position(stage.unit_keys) }} AS unit, {{ sql.position(stage.stratum_keys, "dense_rank") }} AS stratum
FROM units
