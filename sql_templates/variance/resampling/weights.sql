-- One row per row, with its replicate weights: its weight times its unit's factors.
SELECT
    {{ previous }}.*,
    {{ sql.leading(further, "units") }}
{% for name in names %}
    {{ weight }} * factors.{{ name }} AS {{ name }}{{ "," if not loop.last }}
{% endfor %}
FROM {{ previous }}
LEFT JOIN {{ units }} AS units ON {{ sql.equal(previous, "units", keys) }}
LEFT JOIN {{ factors }} AS factors ON factors.made_unit = units.made_unit
