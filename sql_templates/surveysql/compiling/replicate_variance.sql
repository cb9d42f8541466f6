-- One row per domain: the scaled sum of squares of its replicates' deviations, or NULL if one has no estimate.
SELECT
{% for one in estimates %}
    CASE WHEN count(deviation_{{ one.number }}) = count(*) THEN sum(factor * power(deviation_{{ one.number }}, 2)) END AS variance_{{ one.number }},
{% endfor %}
    group_id AS estimate
FROM (
    SELECT
{% for one in estimates %}
        {{ one.formula.value }} - avg(CASE WHEN {{ "factor > 0" if about_mean else "replicate = 0" }} THEN {{ one.formula.value }} END) OVER (PARTITION BY group_id) AS deviation_{{ one.number }},
{% endfor %}
        group_id, factor
    FROM {{ previous }}
) AS deviations
WHERE factor > 0
GROUP BY group_id
