-- One row per profile (a combination of categories), in order, with what could keep it from being adjusted.
SELECT
    {{ sql.leading(keys) }}min(least) AS least,
{% for key in ranked %}
    {{ sql.position([key], "dense_rank") }} AS rank_{{ key }},
{% endfor %}
{% for alias in numeric %}
    {{ sql.count_where(alias ~ " IS NULL", "n_rows") }} AS missing_{{ alias }},
{% endfor %}
    {{ sql.count_of("n_rows") }} AS n_rows
FROM {{ sample }}
{% if keys %}
GROUP BY {{ keys | join(", ") }}
ORDER BY {{ sql.ascending(keys) }}
{% endif %}
