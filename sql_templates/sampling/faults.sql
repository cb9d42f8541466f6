-- One row: the number of rows in the frame, and how many of them lack an id or a usable size.
SELECT
{% for alias in ids %}
    count(*) - count({{ alias }}) AS {{ alias }},
{% endfor %}
{% if size %}
    count(*) FILTER (NOT coalesce({{ size }} > 0 AND isfinite({{ size }}), FALSE)) AS bad_sizes,
    min(position, {{ limit }}) FILTER (NOT coalesce({{ size }} > 0 AND isfinite({{ size }}), FALSE)) AS bad_rows,
{% endif %}
    count(*) AS row_count
FROM {{ frame }}
