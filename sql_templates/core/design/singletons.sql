-- One row per stratum with one uncertain unit, up to a few.
SELECT {{ sql.leading(strata.stage.stratum_keys) }}n_h
FROM {{ strata.table }}
WHERE singleton
ORDER BY n_h ASC{% for key in strata.stage.stratum_keys %}, {{ key }} ASC NULLS LAST{% endfor +%}
LIMIT {{ limit }}
