-- One row: how many rows with a weight a filter or a join drops, from the strata that it leaves.
SELECT {{ sql.count_of("greatest(every.n_rows - kept.n_rows, 0)") }} AS dropped
FROM (
    SELECT {{ sql.leading(strata) }}count(*) AS n_rows
    FROM {{ before }}
    WHERE sample_weight IS NOT NULL
    GROUP BY ALL
) AS every
JOIN (
    SELECT {{ sql.leading(strata) }}count({{ "DISTINCT sample_row" if repeats else "*" }}) AS n_rows
    FROM {{ after }}
    WHERE sample_weight IS NOT NULL
    GROUP BY ALL
) AS kept ON {{ sql.same("every", "kept", strata) }}
WHERE kept.n_rows > 0
