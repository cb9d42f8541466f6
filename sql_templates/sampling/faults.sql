-- One row: the frame's rows, and how many of them lack an id or a usable size.
SELECT
{% for alias in ids %}
    {{ sql.count_where("%s IS NULL" % alias) }} AS {{ alias }},
{% endfor %}
{% if size %}
    {{ sql.count_where("NOT coalesce(%s > 0 AND isfinite(%s), FALSE)" % (size, size)) }} AS bad_sizes,
    min(position, {{ limit }}) FILTER (NOT coalesce({{ size }} > 0 AND isfinite({{ size }}), FALSE)) AS bad_rows,
{% endif %}
    count(*) AS row_count
FROM {{ frame }}
