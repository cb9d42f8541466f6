-- One row per cell, with its unit, its group and its totals. Python applies the units' factors.
SELECT units.unit, named.group_id, cells.{{ totals | join(", cells.") }}
FROM (SELECT * FROM {{ scan.cells_table }} WHERE {{ sql.in_design(ids) }}) AS cells
JOIN {{ scan.group_keys.table }} AS named ON {{ sql.same("cells", "named", scan.groups.aliases) }}
LEFT JOIN {{ units }} AS units ON {{ sql.equal("cells", "units", keys) }}
