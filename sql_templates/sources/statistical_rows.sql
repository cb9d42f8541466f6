-- One row per row of the SPSS, Stata or SAS files, with the columns used and their labels.
SELECT
{% for column in columns %}
{% if column.whole %}
    CAST(stored.value_{{ loop.index0 }} AS BIGINT) AS {{ column.name | quote }},
{% else %}
    stored.value_{{ loop.index0 }} AS {{ column.name | quote }},
{% endif %}
{% if column.name in labels %}
    {{ tables[column.name] }}.label AS {{ labels[column.name] | quote }},
{% endif %}
{% endfor %}
{% if row_number %}
    stored.position AS {{ row_number | quote }},
{% endif %}
{% if folders %}
    folders.*
{% else %}
    stored.file AS {{ file | quote }}
{% endif %}
FROM {{ rows }} AS stored
{% for column in columns %}
{% if column.name in labels %}
LEFT JOIN {{ tables[column.name] }} ON {{ tables[column.name] }}.code = stored.value_{{ loop.index0 }}
{% endif %}
{% endfor %}
{% if folders %}
JOIN {{ folders }} AS folders ON folders.{{ file | quote }} = stored.file
{% endif %}
