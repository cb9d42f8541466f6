-- One row per row of the Parquet files, with the columns used and the index of its file.
{% from "data/macros.sql" import parquet %}
SELECT
{% for name, position in columns.items() %}
    {% if position is none %}NULL{% else %}stored.column_{{ position }}{% endif %} AS {{ name | quote }},
{% endfor %}
{% if indexes %}
    [{{ indexes | join(", ") }}][CAST(stored.file_index AS BIGINT) + 1] AS {{ file | quote }}
{% else %}
    CAST(stored.file_index AS BIGINT) AS {{ file | quote }}
{% endif %}
FROM {{ parquet(paths) }}
    AS stored({% for position in range(width) %}column_{{ position }}{{ "" if loop.last else ", " }}{% endfor %})
