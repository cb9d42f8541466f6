-- One row per row of the sample, in the frame's order, with what this stage adds.
SELECT
{% for alias, name in names.items() %}
    frame.{{ alias }} AS {{ name | quote }},
{% endfor %}
{% for column in added %}
    chosen.{{ column }} AS {{ column }}_{{ number }},
{% endfor %}
    {% if weight %}frame.{{ weight }}{% else %}1{% endif %} / chosen.probability AS weight
FROM {{ frame }} AS frame
{% if cluster %}
JOIN (
    SELECT * FROM {{ chosen }} JOIN {{ units }} USING (unit)
) AS chosen ON {{ sql.equal("frame", "chosen", unit_keys) }}
{% else %}
JOIN {{ chosen }} AS chosen ON frame.position = chosen.unit
{% endif %}
ORDER BY frame.position ASC{{ ", chosen.draw ASC" if with_replacement }}
