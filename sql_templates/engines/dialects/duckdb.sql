{# The pieces of SQL that engines spell differently, in DuckDB's spelling. #}

{% macro exact_sum(value) %}fsum({{ value }}){% endmacro %}

{# Adding 0 unpacks a dictionary-coded column once, where each product would do so again. #}
{% macro unpacked(value) %}{{ value }} + 0e0{% endmacro %}

{# An expression's value, or NULL where computing it fails. #}
{% macro attempt(value) %}TRY({{ value }}){% endmacro %}

{# A number that rises along the source's rows. #}
{% macro row_position() %}row_number() OVER (){% endmacro %}

{# An expression in which a name stands for another value. #}
{% macro bind(name, value, expression) %}list_transform([{{ value }}], lambda {{ name | quote }}: {{ expression }})[1]{% endmacro %}

{# Text from the hexadecimal digits of its UTF-8 bytes, which need no quoting. #}
{% macro text_from_hex(digits) %}decode(unhex('{{ digits }}')){% endmacro %}

{# Two columns that repeat a row for each of some values, which they number from 0. #}
{% macro numbered(values, number, value) %}unnest(range({{ values | length }})) AS {{ number }}, unnest([{{ values | join(", ") }}]) AS {{ value }}{% endmacro %}
