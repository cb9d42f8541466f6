-- One row per row of the user's query, to whose select list this is added: a key's label or
-- spelling from the first table that has one, or else the key itself as text.
SELECT coalesce(
{% for table, column in companions %}
    {{ table | quote }}.{{ column | quote }},
{% endfor %}
{% for table, column in plain_keys %}
    CAST({{ table | quote }}.{{ column | quote }} AS VARCHAR),
{% endfor %}
    NULL
)
