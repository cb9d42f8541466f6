-- One row per domain and member: the domain itself, or another that one of its windows takes in.
SELECT
{% for window in windows %}
    max(CASE WHEN window_number = {{ loop.index }} THEN 1 ELSE 0 END) = 1 AS in_{{ window.name }},
{% endfor %}
    target_id, member_id
FROM (
    SELECT group_id AS target_id, group_id AS member_id, 0 AS window_number FROM domains
{% for window in windows %}
    UNION ALL
    SELECT target_id, member_id, {{ loop.index }} FROM {{ window.name }}_members
{% endfor %}
) AS listed
GROUP BY target_id, member_id
