-- One row per row of the Parquet files, with the columns used.
{% from "sources/macros.sql" import parquet %}
SELECT
{% for name, value in columns.items() %}
    {{ value }} AS {{ name | quote }}{{ "," if folders or not loop.last else "" }}
{% endfor %}
{% if folders %}
    folders.*
{% elif not columns %}
    stored.column_0
{% endif %}
FROM {{ parquet(paths) }}
    AS stored({% for position in range(width) %}column_{{ position }}{{ "" if loop.last else ", " }}{% endfor %})
{% if folders and indexes %}
JOIN {{ folders }} AS folders ON folders.{{ file | quote }} = [{{ indexes | join(", ") }}][CAST(stored.file_index AS BIGINT) + 1]
{% elif folders %}
JOIN {{ folders }} AS folders ON folders.{{ file | quote }} = stored.file_index
{% endif %}
