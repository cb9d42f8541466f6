{% from "surveysql/compiling/file_macros.sql" import text_files %}
-- One row: the header of the first file, as it is written.
SELECT * FROM {{ text_files(text, "false") }} LIMIT 1
