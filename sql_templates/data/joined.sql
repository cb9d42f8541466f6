-- One row per row of the user's query, whose sources go by the names that the user gave them.
WITH
{% for name, source in inputs.items() %}
{{ steps[name] }} AS (
    SELECT
{% for column in source.columns %}
{% if column in source.floats %}
        CASE WHEN NOT isnan({{ column | quote }}) THEN {{ column | quote }} END AS {{ column | quote }}{{ "," if source.companions or not loop.last }}
{% else %}
        {{ "NULL AS " if column not in source.read }}{{ column | quote }}{{ "," if source.companions or not loop.last }}
{% endif %}
{% endfor %}
{% for inner, column in source.companions.items() %}
        {{ column | quote }} AS {{ inner | quote }}{{ "," if not loop.last }}
{% endfor %}
{% if source.scan %}
    FROM {{ source.scan.table }}
{% endif %}
){{ "," if not loop.last }}
{% endfor %}
SELECT * FROM (
    WITH
{% for name in inputs %}
    {{ name | quote }} AS (SELECT * FROM {{ steps[name] }}){{ "," if not loop.last }}
{% endfor %}
    SELECT * FROM {{ query }}
)
