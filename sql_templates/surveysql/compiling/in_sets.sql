-- One row per row and grouping set. A key that the set sums over is NULL, and has its bit in the mask.
SELECT
    *,
{{ sql.named(columns) }}
{% if row_id %}
FROM (SELECT *, {{ dialect.row_position() }} AS row_id FROM {{ previous }}) AS numbered
{% else %}
FROM {{ previous }}
{% endif %}
CROSS JOIN (VALUES ({{ masks | join("), (") }})) AS masks (summed)
