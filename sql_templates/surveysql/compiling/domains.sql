-- One row per domain, numbered in the order of its keys, with its totals.
SELECT
    {{ sql.leading(totals.aliases) }}
{% for name in totals.counts %}
    {{ sql.count_where("positive", name) }} AS {{ name }},
{% endfor %}
{% for name in sums %}
    coalesce(fsum({{ name }}), 0) AS {{ name }},
{% endfor %}
{% for name, (function, _) in totals.extremes.items() %}
    {{ function }}({{ name }}) AS {{ name }},
{% endfor %}
{% for name in totals.centres %}
    max({{ name }}) AS {{ name }},
{% endfor %}
    {{ sql.position(order) }} AS group_id
FROM (
    SELECT * FROM cells WHERE {{ sql.in_design(ids) }}{{ " AND kept" if filtered }}
{% if whole or not totals.keys %}
    -- The whole is a domain even if it has no rows.
    UNION ALL BY NAME
    SELECT 0 AS n_rows{{ ", TRUE AS kept" if filtered }}{% for mask in whole %}, {{ mask }} AS summed{% endfor +%}
{% endif %}
) AS inside
{% if totals.aliases %}
GROUP BY {{ totals.aliases | join(", ") }}
{% endif %}
