-- One row per domain, numbered in the order of its keys, with the weight of its valid rows.
SELECT
    {{ sql.leading(keys) }}{{ sql.position(keys) }} AS group_id,
{% for weight in weights %}
    {{ dialect.exact_sum("CASE WHEN value IS NOT NULL THEN " ~ weight ~ "_at END") }} AS {{ weight }}_in_all,
{% endfor %}
    count(value) AS n_values,
    max(abs(value)) AS largest
FROM {{ cumulative }}
{% if keys %}
GROUP BY {{ keys | join(", ") }}
{% endif %}
