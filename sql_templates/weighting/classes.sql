-- One row per class, in order, with the number, the range and the sum of its positive weights.
SELECT
    {{ sql.leading(keys) }}{{ sql.count_of("n_rows") }} AS n_rows,
    min(weight) AS least,
    max(weight) AS most,
    {{ dialect.exact_sum("n_rows * weight") }} AS total
FROM {{ weights }}
{% if keys %}
GROUP BY {{ keys | join(", ") }}
ORDER BY {{ sql.ascending(keys) }}
LIMIT {{ limit }}
{% endif %}
