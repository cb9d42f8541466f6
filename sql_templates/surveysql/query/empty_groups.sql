-- One row per group of a table of labels, with its figures whether or not it was sampled.
SELECT
{% for n in places %}
    every.key_{{ n }}, every.key_{{ n }} AS shown_{{ n }}, every.key_{{ n }} AS rank_{{ n }},
{% endfor %}
{% for name, value in empty.items() %}
    CASE WHEN sampled.domain IS NULL THEN {{ value }} ELSE sampled.{{ name }} END AS {{ name }},
{% endfor %}
    every.mask AS "grouping",
    row_number() OVER (ORDER BY {% for n in places %}(every.mask >> {{ loop.revindex0 }}) & 1 ASC, every.key_{{ n }} ASC NULLS LAST{{ "" if loop.last else ", " }}{% endfor %}) AS domain
FROM (
    SELECT *, {% if sets %}GROUPING({% for n in places %}key_{{ n }}{{ "" if loop.last else ", " }}{% endfor %}){% else %}0{% endif %} AS mask
    FROM (
        SELECT {% for key in keys %}{{ key }} AS key_{{ loop.index0 }}{{ "" if loop.last else ", " }}{% endfor %}

        FROM ({{ labels }}) AS labels({{ names }})
        WHERE TRUE{% for condition in conditions %} AND {{ condition }}{% endfor %}

    )
    GROUP BY GROUPING SETS ({% for kept in sets or [places] %}({% for n in kept %}key_{{ n }}{{ "" if loop.last else ", " }}{% endfor %}){{ "" if loop.last else ", " }}{% endfor %})
) AS every
LEFT JOIN sqlsurvey_sampled AS sampled ON {{ 'every.mask = sampled."grouping"' if sets else "TRUE" }}
{% for n in places %}
    AND every.key_{{ n }} IS NOT DISTINCT FROM sampled.key_{{ n }}
{% endfor %}
