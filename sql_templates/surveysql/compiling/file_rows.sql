{% from "surveysql/compiling/file_macros.sql" import text_files %}
{% from "data/macros.sql" import parquet %}
-- One row per row of the files, with the columns used. A value that does not fit its type stops the query.
SELECT
{% for name, value in columns.items() %}
    {{ value }} AS {{ name | quote }}{{ "," if not loop.last }}
{% else %}
    1 AS no_columns
{% endfor %}
FROM (
    SELECT
{% for name, value in cells.items() %}
        {{ value }} AS {{ name }}{{ "," if not loop.last }}
{% else %}
        1 AS no_columns
{% endfor %}
{% if text %}
    FROM {{ text_files(text, "true") | indent(4) }}
    WHERE field_0 BETWEEN '!' AND '~' OR trim(concat({{ text.fields | join(", ") }}), {{ spaces }}) <> ''
{% else %}
    FROM {{ parquet(patterns | literal) }}
{% endif %}
) AS cells
