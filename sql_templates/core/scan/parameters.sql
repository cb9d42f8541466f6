-- One row per row, with the numbers that an earlier pass found for its domain.
SELECT {{ previous }}.*, given.{{ columns | join(", given.") }}
FROM {{ previous }}
LEFT JOIN (
    SELECT {% for key, stored in keys.items() %}named.{{ stored }} AS {{ key }}, {% endfor %}found.*
    FROM {{ given }} AS found
    JOIN {{ key_table }} AS named ON named.group_id = found.group_id
) AS given ON {{ sql.same(previous, "given", keys) }}
