-- One row per row of the user's query, whose sources go by the names that the user gave them.
WITH
{% for name, part in parts.items() %}
{{ steps[name] }} AS (
    SELECT
{% for column in part.columns %}
{% if column in part.floats %}
        CASE WHEN NOT isnan({{ column | quote }}) THEN {{ column | quote }} END AS {{ column | quote }}{{ "," if part.further or not loop.last }}
{% else %}
        {{ "NULL AS " if column not in part.read }}{{ column | quote }}{{ "," if part.further or not loop.last }}
{% endif %}
{% endfor %}
{% for inner, column in part.further.items() %}
        {{ column | quote }} AS {{ inner | quote }}{{ "," if not loop.last }}
{% endfor %}
{% if part.scan %}
    FROM {{ part.scan.table }}
{% endif %}
){{ "," if not loop.last }}
{% endfor %}
SELECT * FROM (
    WITH
{% for name in parts %}
    {{ name | quote }} AS (SELECT * FROM {{ steps[name] }}){{ "," if not loop.last }}
{% endfor %}
    SELECT * FROM {{ query }}
)
