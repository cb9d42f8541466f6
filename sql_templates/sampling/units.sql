-- One row per unit that can be drawn, numbered by its first row's position in the frame.
SELECT
{% if cluster %}
    {{ sql.leading(unit_keys) }}min(position) AS unit,
{% for alias in order %}
    min({{ alias }}) AS order_{{ loop.index }},
{% endfor %}
{% if size %}
    {{ dialect.exact_sum(size) }} AS size
{% elif size_is_row_count %}
    CAST(count(*) AS DOUBLE) AS size
{% else %}
    1e0 AS size
{% endif %}
FROM {{ frame }}
GROUP BY {{ unit_keys | join(", ") }}
{% else %}
    {{ sql.leading(unit_keys) }}position AS unit,
{% for alias in order %}
    {{ alias }} AS order_{{ loop.index }},
{% endfor %}
    {% if size %}{{ size }}{% else %}1e0{% endif %} AS size
FROM {{ frame }}
{% endif %}
