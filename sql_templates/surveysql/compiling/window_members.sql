    -- One row per domain that HAVING keeps and member of its window. As in SQL, a NULL is skipped.
    SELECT target_id, member_id
    FROM (
        SELECT target_id, {{ dialect.each_item("members") if is_sum else "members" }} AS member_id
        FROM (
            SELECT domain AS target_id, {{ frame }} AS members
            FROM window_groups AS figures
{% if having %}
            WHERE {{ having }}
{% endif %}
        ) AS frames
    ) AS listed
    JOIN {{ previous }} AS given ON given.group_id = listed.member_id
    WHERE {{ window.argument.value }} IS NOT NULL{{ " AND replicate = 0" if replicates }}
