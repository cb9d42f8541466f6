-- One row: the weighted sum and the greatest value of π(1 − 1/a), the share of a row's variance that replicates lack.
{{ sql.with_steps(steps) }}, shares AS (
    SELECT weight, {{ probability }} * (1 - 1 / nullif(given.a, 0)) AS share
    FROM {{ sql.last(steps) }} AS sample
    JOIN {{ given }} AS given ON {{ sql.same("sample", "given", keys) }}
    WHERE weight <> 0
)
SELECT sum(weight * share) AS lost, max(share) AS most_lost FROM shares
