-- One row per last-stage unit (or stratum, where units are rows) and sign of weight.
SELECT
    {{ sql.leading(keys) }}positive,
    {{ sql.count_of("n_rows") }} AS n_rows,
    {{ dialect.exact_sum(weight) }} AS total_weight
FROM {{ cells }}
GROUP BY {{ sql.leading(keys) }}positive
