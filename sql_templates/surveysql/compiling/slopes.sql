-- One row per domain: the gradient of each estimate. A unit's score is these slopes times its own totals.
SELECT
{% for name, slope in slopes.items() %}
    {{ slope }} AS {{ name }},
{% endfor %}
    group_id, group_id AS estimate
FROM estimates
