        stratum_totals.*, factor, n_h, n_weighted, singleton{{ ", f_h" if stage.size }}
    FROM stratum_totals
    JOIN {{ strata }} AS strata ON {{ sql.equal("stratum_totals", "strata", stage.stratum_keys) }}

