{# Every cell as text, with the options that were found when compiling. No unquoted cell equals nullstr. #}
{% macro text_files(text, header) %}
read_csv(
    {{ text.patterns | literal }},
    auto_detect = false, header = {{ header }}, skip = {{ text.skip }}, delim = chr({{ text.delimiter }}),
    quote = '"', escape = '"', comment = '', strict_mode = true, nullstr = chr(10), allow_quoted_nulls = false,
    max_line_size = {{ text.max_line }}, compression = 'none', hive_partitioning = false,
    columns = { {%- for field in text.fields %}{{ field }}: 'VARCHAR'{{ ", " if not loop.last }}{% endfor -%} }
)
{%- endmacro %}
