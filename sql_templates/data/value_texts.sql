-- One row per value of some sources' columns: its label or spelling, and another if they differ.
SELECT value, min(text) AS text, max(text) AS other
FROM (
{% for table, column, companion in copied %}
    SELECT {{ column | quote }} AS value, CAST({{ companion | quote }} AS VARCHAR) AS text FROM {{ table }}
    {{ "UNION ALL" if not loop.last }}
{% endfor %}
)
WHERE value IS NOT NULL
GROUP BY value
