-- The same rows, with a window's sums over its members. A sum is NULL if one of its terms is.
SELECT given.*{% for name in window.sums %}, sums.{{ name }}{% endfor +%}
FROM {{ previous }} AS given
LEFT JOIN (
    SELECT
{% for name, value in window.sums.items() %}
        CASE WHEN count({{ value }}) = count(*) THEN sum({{ value }}) END AS {{ name }},
{% endfor %}
        target_id{{ ", replicate" if replicates }}
    FROM {{ window.name }}_members AS members
    JOIN {{ previous }} AS given ON given.group_id = members.member_id
    GROUP BY target_id{{ ", replicate" if replicates }}
) AS sums ON sums.target_id = given.group_id{{ " AND sums.replicate = given.replicate" if replicates }}
