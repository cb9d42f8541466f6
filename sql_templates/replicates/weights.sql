-- One row per row, with its replicate weights: its weight times its unit's factors.
SELECT
    {{ previous }}.*,
{% for name in names %}
    {{ weight }} * factors.{{ name }} AS {{ name }}{{ "," if not loop.last }}
{% endfor %}
FROM {{ previous }}
LEFT JOIN {{ given }} AS factors ON {{ sql.equal(previous, "factors", keys) }}
