{% for key in totals.keys %}
    {{ key.value }} AS key_{{ loop.index0 }},
    {{ key.shown }} AS shown_{{ loop.index0 }},
    CASE WHEN {{ key.value }} IS NOT NULL THEN {{ sql.position(ranks[loop.index0], "dense_rank") }} END AS rank_{{ loop.index0 }},
{% endfor %}
    CAST({{ "summed" if totals.sets else 0 }} AS BIGINT) AS {{ "grouping" | quote }},
    group_id AS domain
{# This comment keeps the line break above. #}
