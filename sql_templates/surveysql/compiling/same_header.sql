{% from "surveysql/compiling/file_macros.sql" import text_files %}
(SELECT max(error('The header of ' || filename || ' has changed. Compile the query again.')) FROM (
    SELECT filename
    FROM {{ text_files(text, "false") | indent(4) }}
    GROUP BY filename
    HAVING NOT bool_or({% for field, name in header.items() %}{{ " AND " if not loop.first }}{{ field }} = {{ name | literal }}{% endfor %})
) AS changed)
