-- One row per row, with the number of its group in an earlier scan.
SELECT {{ previous }}.*, named.group_id AS {{ alias }}
FROM {{ previous }}
LEFT JOIN {{ groups }} AS named
    ON {% for key, stored in keys.items() %}{{ " AND " if not loop.first }}{{ dialect.same(previous ~ "." ~ key, "named." ~ stored) }}{% endfor +%}
