-- One row per row of the user's query, in its order, with some columns' labels or spellings.
SELECT
{% for column in columns %}
    given.{{ column | quote }},
{% endfor %}
{% for name, (column, _) in lookups.items() %}
    coalesce(lookup_{{ loop.index }}.text, CAST(given.{{ column | quote }} AS VARCHAR)) AS {{ name | quote }}{{ "," if not loop.last }}
{% endfor %}
FROM (
    SELECT {% for column in columns %}{{ column | quote }}, {% endfor %}row_number() OVER () AS {{ position | quote }}
    FROM {{ table }}
) AS given
{% for column, lookup in lookups.values() %}
LEFT JOIN {{ lookup }} AS lookup_{{ loop.index }} ON lookup_{{ loop.index }}.value = given.{{ column | quote }}
{% endfor %}
ORDER BY given.{{ position | quote }} ASC
