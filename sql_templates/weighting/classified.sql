-- One row per row, with the number of its class.
SELECT {{ previous }}.*, given.{{ columns | join(", given.") }}
FROM {{ previous }}
LEFT JOIN {{ given }} AS given ON {{ sql.same(previous, "given", keys) }}
