-- One row per row, weighted by the inverse of its probability through all stages.
SELECT
    {{ previous }}.*,
    1 / ({{ "strata.pi_above * " if stage.parent }}{{ stage.size if stage.is_unequal else "strata.f_h" }}) AS {{ name }}
FROM {{ previous }}
LEFT JOIN {{ strata.table }} AS strata ON {{ sql.equal(previous, "strata", stage.stratum_keys) }}
