-- One row per row, with the number of its resampled unit.
SELECT {{ previous }}.*, units.{{ further | join(", units.") }}
FROM {{ previous }}
LEFT JOIN {{ units }} AS units ON {{ sql.equal(previous, "units", keys) }}
