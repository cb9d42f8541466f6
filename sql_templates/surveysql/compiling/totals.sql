{% if replicates %}
-- One row per domain and replicate, with its totals. Replicate 0 is the full sample.
SELECT
    {{ sql.leading(totals.aliases) }}{{ sql.leading(totals.counts) }}{{ sql.leading(totals.extremes) }}{{ sql.leading(totals.centres) }}group_id,
{% for name in totals.summands %}
    CASE replicate WHEN 0 THEN {{ name }}{% for replicate in replicates %} WHEN {{ loop.index }} THEN {{ replicate }}_{{ name }}{% endfor %} END AS {{ name }},
{% endfor %}
    factor, replicate
FROM domains
CROSS JOIN (VALUES (0, 0e0){% for factor in factors %}, ({{ loop.index }}, {{ factor | number }}){% endfor %}) AS replicates (replicate, factor)
{% else %}
-- One row per domain, with the totals that its estimates are functions of.
SELECT * FROM domains
{% endif %}
