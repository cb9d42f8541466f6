-- One row per row, with its weights {{ verb }}.
-- A row with no weight needs no class. Should another lack one, the weights' sum will show it.
SELECT
    {{ previous }}.*,
{{ sql.named(weights) }},
    coalesce({{ factor }}, 0) AS factor_{{ step }},
    {{ profile }} AS profile_{{ step }}
FROM {{ previous }}
LEFT JOIN (
    SELECT {% for name, g in by_profile.items() %}{{ g }} AS {{ name }}, {% endfor %}*
    FROM {{ given }}
) AS given ON {{ sql.same(previous, "given", keys) }}
