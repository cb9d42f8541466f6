-- One row per row, with each control, its household's weighted mean of each, and the household's least and greatest weight.
SELECT
    *,
{% for alias, value in values.items() %}
    coalesce(sum({{ weight }} * {{ value }}) OVER household / nullif(sum({{ weight }}) OVER household, 0), avg({{ value }}) OVER household) AS {{ alias }},
    {{ value }} AS own_{{ alias }},
{% endfor %}
    min(nullif({{ weight }}, 0)) OVER household AS lightest_{{ step }},
    max({{ weight }}) OVER household AS heaviest_{{ step }}
FROM {{ previous }}
WINDOW household AS (PARTITION BY {{ ids | join(", ") }})
