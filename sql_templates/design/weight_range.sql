-- One row: the sum, sum of squares and range of the weights, and the range of their adjustment.
{{ sql.with_steps(steps) }}
SELECT
    {{ dialect.exact_sum("weight") }} AS total,
    sum(weight * weight) AS squares,
    min(weight) AS least,
    max(weight) AS greatest,
    min(weight / {{ design_weight }}) AS least_factor,
    max(weight / {{ design_weight }}) AS greatest_factor
FROM {{ sql.last(steps) }}
WHERE {{ design_weight }} <> 0
