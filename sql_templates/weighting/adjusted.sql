-- One row per row, with its weight {{ verb }}.
-- A row with no weight needs no class. Should another lack one, the weights' sum will show it.
SELECT
    {{ previous }}.*,
    {{ before }} * coalesce({{ factor }}, 0) AS {{ after }},
    coalesce({{ factor }}, 0) AS factor_{{ step }},
{% for name, value in further.items() %}
    {{ value }} AS {{ name }}_{{ step }},
{% endfor %}
    CASE WHEN {{ adjusted }} THEN given.profile END AS class_{{ step }},
    {{ profile }} AS profile_{{ step }}
FROM {{ previous }}
LEFT JOIN {{ given }} AS given ON {{ sql.same(previous, "given", keys) }}
