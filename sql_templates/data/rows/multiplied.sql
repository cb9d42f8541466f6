-- One row per row, with its replicate weights.
SELECT
    *,
{% for name in names %}
    multiplier * factor_of_{{ name }} AS {{ name }}{{ "," if not loop.last }}
{% endfor %}
FROM {{ previous }}
