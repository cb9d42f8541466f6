-- One row per stratum that contradicts the design, up to a few.
SELECT
    {{ sql.leading(strata.stage.stratum_keys) }}n_h, least, most, fault,
    count(*) OVER (PARTITION BY fault) AS offenders
FROM {{ strata.table }}
WHERE fault IS NOT NULL
ORDER BY fault ASC{% for key in strata.stage.stratum_keys %}, {{ key }} ASC NULLS LAST{% endfor +%}
LIMIT {{ limit }}
