-- One row per row, which is a unit of the last stage, with its weighted terms.
SELECT
{% if keys %}
    {{ keys | join(", ") }},
{% endif %}
{{ sql.named(columns) }}
FROM {{ rows }}
