{# Spark's spelling of the pieces that duckdb.sql describes. #}

{% set title = "Spark" %}
{% set name_mark = "`" %}
{% set double = "DOUBLE" %}
{% set kinds_with_nan = ("float",) %}
{% set computed_once = "" %}

{% macro exact_sum(value) %}sum({{ value }}){% endmacro %}

{% macro count_if(condition) %}count_if({{ condition }}){% endmacro %}

{% macro unpacked(value) %}{{ value }}{% endmacro %}

{% macro without_nan(value) %}CASE WHEN NOT isnan({{ value }}) THEN {{ value }} END{% endmacro %}

{% macro is_single_precision(value) %}typeof({{ value }}) = 'float'{% endmacro %}

{% macro condition_as_double(condition) %}CAST({{ condition }} AS DOUBLE){% endmacro %}

{% macro as_condition(value) %}CAST({{ value }} AS BOOLEAN){% endmacro %}

{% macro text_as_double(value) %}TRY_CAST({{ value }} AS DOUBLE){% endmacro %}

{% macro as_text(value) %}CAST({{ value }} AS STRING){% endmacro %}

{# A column's own collation decides. #}
{% macro by_code_point(value) %}{{ value }}{% endmacro %}

{% macro matches(value, pattern) %}({{ value }} RLIKE '{{ pattern }}'){% endmacro %}

{# Spark can't catch an expression's error, so one outside the subpopulation fails the call. #}
{% macro attempt(value) %}{{ value }}{% endmacro %}

{% macro same(left, right) %}{{ left }} IS NOT DISTINCT FROM {{ right }}{% endmacro %}

{% macro row_position() %}monotonically_increasing_id(){% endmacro %}

{% macro bind(name, value, expression) %}transform(array({{ value }}), {{ name | quote }} -> {{ expression }})[0]{% endmacro %}

{# Spark's settings decide what quotes, backslashes and dollars mean, so such text is in hexadecimal. #}
{% macro text(value) %}
{% if value | select("in", "'\\$\0") | first is defined %}decode(unhex('{{ value.encode().hex() }}'), 'UTF-8'){% else %}'{{ value }}'{% endif %}
{% endmacro %}

{% macro list_of(values) %}array({{ values | join(", ") }}){% endmacro %}

{# Spark can take element_at for never NULL, even where the place is NULL. #}
{% macro item(values, place) %}get({{ values }}, CAST({{ place }} AS INT) - 1){% endmacro %}

{% macro place_of(value, kind, texts) %}
{% if kind in ("integer", "text") %}nullif(array_position({{ texts }}, CAST({{ value }} AS STRING)), 0)
{%- else %}nullif(array_position(CAST({{ texts }} AS ARRAY<DOUBLE>), CAST(CAST({{ value }} AS STRING) AS DOUBLE)), 0)
{%- endif %}
{% endmacro %}

{% macro numbered(values, number, value) %}posexplode(array({{ values | join(", ") }})) AS ({{ number }}, {{ value }}){% endmacro %}

{% macro is_finite(value) %}(abs({{ value }}) < CAST('Infinity' AS DOUBLE)){% endmacro %}

{% macro exp(value) %}exp({{ value }}){% endmacro %}

{% macro power(base, exponent) %}power({{ base }}, {{ exponent }}){% endmacro %}

{% macro each_item(values) %}explode({{ values }}){% endmacro %}

{% macro stop_with(message) %}CASE WHEN {{ message }} IS NULL THEN TRUE ELSE raise_error({{ message }}) END{% endmacro %}

{% macro let(name, value, expression) %}transform(array({{ value }}), {{ name }} -> {{ expression }})[0]{% endmacro %}

{% macro series_sum(first, last, term) %}aggregate(sequence({{ first }}, {{ last }}), 0e0, (so_far, i) -> so_far + {{ term }}){% endmacro %}

{% macro iterated(start, times, next) %}aggregate(sequence(1, {{ times }}), {{ start }}, (y, step) -> {{ next }}){% endmacro %}
