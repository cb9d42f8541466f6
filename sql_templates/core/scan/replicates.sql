-- One row per cell, with its group and its totals under each replicate.
SELECT named.group_id, cells.*
FROM {{ cells }} AS cells
JOIN {{ groups }} AS named ON {{ sql.same("cells", "named", keys) }}
WHERE cells.positive IS NOT NULL
