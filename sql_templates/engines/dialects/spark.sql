{# The pieces of SQL that engines spell differently, in Spark's spelling. #}

{% macro exact_sum(value) %}sum({{ value }}){% endmacro %}

{% macro unpacked(value) %}{{ value }}{% endmacro %}

{# Spark can't catch an expression's error, so one outside the subpopulation fails the call. #}
{% macro attempt(value) %}{{ value }}{% endmacro %}

{% macro row_position() %}monotonically_increasing_id(){% endmacro %}

{# An expression in which a name stands for another value. #}
{% macro bind(name, value, expression) %}transform(array({{ value }}), {{ name | quote }} -> {{ expression }})[0]{% endmacro %}

{# Text from the hexadecimal digits of its UTF-8 bytes, which need no quoting. #}
{% macro text_from_hex(digits) %}decode(unhex('{{ digits }}'), 'UTF-8'){% endmacro %}

{# Two columns that repeat a row for each of some values, which they number from 0. #}
{% macro numbered(values, number, value) %}posexplode(array({{ values | join(", ") }})) AS ({{ number }}, {{ value }}){% endmacro %}
