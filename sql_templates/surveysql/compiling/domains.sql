-- One row per domain, numbered in the order of its keys, with its totals.
SELECT
    {{ sql.leading(totals.aliases) }}
{% for name in totals.counts %}
    {{ sql.count_where("positive", name) }} AS {{ name }},
{% endfor %}
{% for name in sums %}
    coalesce({{ dialect.exact_sum(name) }}, 0) AS {{ name }},
{% endfor %}
{% for name, (function, _) in totals.extremes.items() %}
    {{ function }}({{ name }}) AS {{ name }},
{% endfor %}
{% for name in totals.centres %}
    max({{ name }}) AS {{ name }},
{% endfor %}
    {{ sql.position(order) }} AS group_id
FROM (
    SELECT {{ columns | join(", ") }}
    FROM cells
    WHERE {{ sql.in_design(ids) }}{{ " AND kept" if filtered }}
{% if whole or not totals.keys %}
    -- The whole is a domain even if it has no rows.
    UNION ALL
    SELECT {% for name in columns %}{{ "TRUE" if name == "kept" else whole[0] if name == "summed" else "NULL" }}{{ ", " if not loop.last }}{% endfor +%}
{% endif %}
) AS inside
{% if totals.aliases %}
GROUP BY {{ totals.aliases | join(", ") }}
{% endif %}
