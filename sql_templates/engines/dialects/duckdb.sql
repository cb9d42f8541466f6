{# The pieces of SQL that engines spell differently. Each engine's file has these names. #}

{% set title = "DuckDB" %}
{% set name_mark = '"' %}
{% set double = "DOUBLE" %}
{# The kinds of column that can hold NaN. #}
{% set kinds_with_nan = ("float",) %}
{# Ends a step whose columns later steps use often, so that the engine computes each only once. #}
{% set computed_once = "" %}

{% macro exact_sum(value) %}fsum({{ value }}){% endmacro %}

{% macro count_if(condition) %}count_if({{ condition }}){% endmacro %}

{# Adding 0 unpacks a dictionary-coded column once, where each product would do so again. #}
{% macro unpacked(value) %}{{ value }} + 0e0{% endmacro %}

{% macro without_nan(value) %}CASE WHEN NOT isnan({{ value }}) THEN {{ value }} END{% endmacro %}

{% macro is_single_precision(value) %}typeof({{ value }}) = 'FLOAT'{% endmacro %}

{% macro condition_as_double(condition) %}CAST({{ condition }} AS DOUBLE){% endmacro %}

{# A number that is 0 or 1, as a condition. #}
{% macro as_condition(value) %}CAST({{ value }} AS BOOLEAN){% endmacro %}

{# The number that some text spells, or NULL. #}
{% macro text_as_double(value) %}TRY_CAST({{ value }} AS DOUBLE){% endmacro %}

{% macro as_text(value) %}CAST({{ value }} AS VARCHAR){% endmacro %}

{# Text that groups and sorts by its code points. #}
{% macro by_code_point(value) %}{{ value }}{% endmacro %}

{% macro matches(value, pattern) %}regexp_matches({{ value }}, '{{ pattern }}'){% endmacro %}

{# An expression's value, or NULL where computing it fails. #}
{% macro attempt(value) %}TRY({{ value }}){% endmacro %}

{# A join's condition that two values are equal or both NULL. #}
{% macro same(left, right) %}{{ left }} IS NOT DISTINCT FROM {{ right }}{% endmacro %}

{# A number that rises along the source's rows. #}
{% macro row_position() %}row_number() OVER (){% endmacro %}

{# A user's expression in which a name stands for another value. #}
{% macro bind(name, value, expression) %}list_transform([{{ value }}], lambda {{ name | quote }}: {{ expression }})[1]{% endmacro %}

{% macro text(value) %}{{ value | literal }}{% endmacro %}

{% macro list_of(values) %}[{{ values | join(", ") }}]{% endmacro %}

{# The item at a place in a list, counted from 1. #}
{% macro item(values, place) %}({{ values }})[{{ place }}]{% endmacro %}

{# A value's place in a list of texts, or NULL. A 32-bit 99.9 is not the double 99.9. #}
{% macro place_of(value, kind, texts) %}
{% if kind == "integer" %}list_position(CAST({{ texts }} AS HUGEINT[]), {{ value }})
{%- elif kind == "text" %}list_position({{ texts }}, {{ value }})
{%- else %}list_position(CASE WHEN typeof({{ value }}) = 'FLOAT' THEN TRY_CAST({{ texts }} AS FLOAT[]) ELSE CAST({{ texts }} AS DOUBLE[]) END, CAST({{ value }} AS DOUBLE))
{%- endif %}
{% endmacro %}

{# Two columns that repeat a row for each of some values, which they number from 0. #}
{% macro numbered(values, number, value) %}unnest(range({{ values | length }})) AS {{ number }}, unnest([{{ values | join(", ") }}]) AS {{ value }}{% endmacro %}

{# The rest serve compiled SQL. #}

{% macro is_finite(value) %}isfinite({{ value }}){% endmacro %}

{# These two never fail. A result that is undefined or too large is NULL, NaN or infinite. #}
{% macro exp(value) %}exp({{ value }}){% endmacro %}

{% macro power(base, exponent) %}TRY(power({{ base }}, {{ exponent }})){% endmacro %}

{# A column that repeats a row for each item of a list. #}
{% macro each_item(values) %}unnest({{ values }}){% endmacro %}

{# True if a message is NULL. Otherwise the query stops with that message. #}
{% macro stop_with(message) %}CASE WHEN {{ message }} IS NULL THEN TRUE ELSE error({{ message }}) END{% endmacro %}

{# An expression in which a name stands for a value that is computed once. #}
{% macro let(name, value, expression) %}list_transform([{{ value }}], lambda {{ name }}: {{ expression }})[1]{% endmacro %}

{# The sum of a term in i, over the whole numbers from first to last. #}
{% macro series_sum(first, last, term) %}list_sum(list_transform(range({{ first }}, {{ last + 1 }}), lambda i: {{ term }})){% endmacro %}

{# The value of y after it has been replaced by an expression in y, so many times. #}
{% macro iterated(start, times, next) %}list_reduce(list_transform(range({{ times + 1 }}), lambda step: {{ start }}), lambda y, step: {{ next }}){% endmacro %}
