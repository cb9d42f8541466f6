-- One row per unit that can be drawn, numbered by its first row's position in the frame.
SELECT
{% if cluster %}
    {{ sql.leading((strata + cluster) | unique) }}min(position) AS unit,
{% for alias in order %}
    min({{ alias }}) AS order_{{ loop.index }},
{% endfor %}
    {{ dialect.exact_sum(size) if size else "CAST(count(*) AS DOUBLE)" if by_rows else "1e0" }} AS size
FROM {{ frame }}
GROUP BY {{ (strata + cluster) | unique | join(", ") }}
{% else %}
    {{ sql.leading(strata | unique) }}position AS unit,
{% for alias in order %}
    {{ alias }} AS order_{{ loop.index }},
{% endfor %}
    {{ size or "1e0" }} AS size
FROM {{ frame }}
{% endif %}
