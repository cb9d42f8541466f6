-- One row per domain: for each given value, the greatest value below it, and the weights below it and at it.
SELECT
{% for name, weight in wanted %}
    max(CASE WHEN {{ weight }}_at <> 0 AND value < {{ name }}_of_{{ weight }} THEN value END) AS lower_{{ name }}_of_{{ weight }},
    {{ dialect.exact_sum("CASE WHEN value < " ~ name ~ "_of_" ~ weight ~ " THEN " ~ weight ~ "_at / nullif(" ~ weight ~ "_in_all, 0) END") }} AS below_{{ name }}_of_{{ weight }},
    max(CASE WHEN value = {{ name }}_of_{{ weight }} THEN {{ weight }}_at / nullif({{ weight }}_in_all, 0) END) AS at_{{ name }}_of_{{ weight }},
{% endfor %}
    group_id
FROM {{ cumulative }} AS cumulative
JOIN (
    SELECT * FROM {{ domains }} AS named JOIN {{ given }} AS given USING (group_id)
) AS asked ON {{ sql.same("cumulative", "asked", keys) }}
GROUP BY group_id
