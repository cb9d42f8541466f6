-- One row per domain: the least value whose cumulative weight reaches each share.
SELECT
{% for share, weight in wanted %}
    min(CASE
        WHEN {{ weight }}_at <> 0 AND {{ weight }}_in_all > 0 AND {{ weight }}_up_to >= {{ share }} * {{ weight }}_in_all * {{ nearly | number }}
        THEN value
    END) AS {{ share }}_of_{{ weight }},
{% endfor %}
    group_id
FROM {{ cumulative }} AS cumulative
JOIN (
    SELECT * FROM {{ domains }} AS named JOIN {{ given }} AS given USING (group_id)
) AS asked ON {{ sql.same("cumulative", "asked", keys) }}
GROUP BY group_id
