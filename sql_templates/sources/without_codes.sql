-- One row per row of the source, with the user's missing codes made NULL.
SELECT
{% for name, is_code in tests.items() %}
{% if is_code %}
    CASE WHEN NOT ({{ is_code }}) THEN coded.{{ name | quote }} END AS {{ name | quote }}{{ "," if not loop.last }}
{% else %}
    coded.{{ name | quote }}{{ "," if not loop.last }}
{% endif %}
{% endfor %}
FROM {{ table }} AS coded
