{% if replicates %}
-- One row per domain and replicate, with its totals. Replicate 0 is the full sample.
SELECT
    {{ sql.leading(totals.aliases) }}{{ sql.leading(totals.counts) }}{{ sql.leading(totals.extremes) }}{{ sql.leading(totals.centres) }}group_id,
{% for name in totals.summands %}
    unnest([{{ name }}{% for replicate in replicates %}, {{ replicate }}_{{ name }}{% endfor %}]) AS {{ name }},
{% endfor %}
    unnest([0e0{% for factor in factors %}, {{ factor | number }}{% endfor %}]) AS factor,
    unnest(range({{ replicates | length }} + 1)) AS replicate
FROM domains
{% else %}
-- One row per domain, with the totals that its estimates are functions of.
SELECT * FROM domains
{% endif %}
