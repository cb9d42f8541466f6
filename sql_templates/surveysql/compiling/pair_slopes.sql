-- One row per domain and member: each estimate's slopes on the member's totals, and the member's rows that it takes.
SELECT
{{ sql.named(columns) }},
    pairs.member_id AS group_id, pairs.target_id AS estimate
FROM pairs
JOIN {{ previous }} AS own ON own.group_id = pairs.target_id{{ " AND own.replicate = 0" if replicates }}
JOIN {{ previous }} AS other ON other.group_id = pairs.member_id{{ " AND other.replicate = 0" if replicates }}
