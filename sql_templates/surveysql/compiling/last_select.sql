SELECT
{{ sql.named(columns) }}
FROM {{ figures }} AS figures
{% if where %}
WHERE {{ where }}
{% endif %}
ORDER BY {{ order | join(", ") }}
{% for clause in limits %}
{{ clause }}
{% endfor %}
