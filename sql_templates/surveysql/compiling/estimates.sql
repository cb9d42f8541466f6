-- One row per domain, with its estimates from the full sample.
{% if across %}
SELECT *
FROM {{ previous }} AS given
JOIN (
    -- An estimate with a window counts the rows of every domain that it takes.
    SELECT
{% for one in across %}
        {{ sql.count_of(one.count) }} AS {{ one.count }},
        sum({{ one.weight }}) AS {{ one.weight }},
{% endfor %}
        estimate AS target_id
    FROM slopes
    GROUP BY estimate
) AS sizes ON sizes.target_id = given.group_id
{% else %}
SELECT * FROM {{ previous }}
{% endif %}
{% if replicates %}
WHERE replicate = 0
{% endif %}
