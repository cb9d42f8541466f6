{# PostgreSQL's spelling of the pieces that duckdb.sql describes. #}

{% set title = "PostgreSQL" %}
{% set name_mark = '"' %}
{% set double = "DOUBLE PRECISION" %}
{% set kinds_with_nan = ("float", "decimal") %}
{% set computed_once = " OFFSET 0" %}

{% macro exact_sum(value) %}sum({{ value }}){% endmacro %}

{% macro count_if(condition) %}count(*) FILTER (WHERE {{ condition }}){% endmacro %}

{% macro unpacked(value) %}{{ value }}{% endmacro %}

{% macro without_nan(value) %}nullif({{ value }}, 'NaN'){% endmacro %}

{% macro is_single_precision(value) %}pg_typeof({{ value }}) = CAST('real' AS regtype){% endmacro %}

{% macro condition_as_double(condition) %}CAST(CAST({{ condition }} AS INTEGER) AS DOUBLE PRECISION){% endmacro %}

{% macro as_condition(value) %}({{ value }} <> 0){% endmacro %}

{% macro text_as_double(value) %}
CASE WHEN {{ value }} ~ '^ *[+-]?([0-9]{1,99}[.]?[0-9]{0,99}|[.][0-9]{1,99})([eE][+-]?[0-9]{1,2})? *$' THEN CAST({{ value }} AS DOUBLE PRECISION) END
{%- endmacro %}

{% macro as_text(value) %}CAST({{ value }} AS text){% endmacro %}

{% macro by_code_point(value) %}(CAST({{ value }} AS text) COLLATE "C"){% endmacro %}

{% macro matches(value, pattern) %}({{ value }} ~ '{{ pattern }}'){% endmacro %}

{# Division, logarithms and roots are written so that they can't fail. Any other error fails the call. #}
{% macro attempt(value) %}{{ value }}{% endmacro %}

{# IS NOT DISTINCT FROM would run as a nested loop. Arrays compare NULL as equal, and can be hashed. #}
{% macro same(left, right) %}ARRAY[{{ left }}] = ARRAY[{{ right }}]{% endmacro %}

{% macro row_position() %}row_number() OVER (){% endmacro %}

{# Users' expressions pass through DuckDB's parser, and this form is then written out. #}
{% macro bind(name, value, expression) %}list_transform([{{ value }}], lambda {{ name | quote }}: {{ expression }})[1]{% endmacro %}

{# An E string means the same under any setting. #}
{% macro text(value) %}{{ "E" if "\\" in value }}'{{ value | replace("\\", "\\\\") | replace("'", "''") }}'{% endmacro %}

{% macro list_of(values) %}ARRAY[{{ values | join(", ") }}]{% endmacro %}

{% macro item(values, place) %}({{ values }})[{{ place }}]{% endmacro %}

{% macro place_of(value, kind, texts) %}
{% if kind in ("integer", "text") %}array_position({{ texts }}, CAST({{ value }} AS text))
{%- else %}array_position(CAST({{ texts }} AS DOUBLE PRECISION[]), CAST(CAST({{ value }} AS text) AS DOUBLE PRECISION))
{%- endif %}
{% endmacro %}

{% macro numbered(values, number, value) %}generate_series(0, {{ values | length - 1 }}) AS {{ number }}, unnest(ARRAY[{{ values | join(", ") }}]) AS {{ value }}{% endmacro %}

{% macro is_finite(value) %}(abs({{ value }}) < CAST('Infinity' AS float8)){% endmacro %}

{% macro exp(value) %}CASE WHEN {{ value }} < -700 THEN 0 WHEN {{ value }} > 709.7 THEN CAST('Infinity' AS float8) ELSE exp({{ value }}) END{% endmacro %}

{% macro power(base, exponent) %}
CASE
        WHEN {{ base }} = 0 AND {{ exponent }} < 0 OR {{ base }} < 0 AND {{ exponent }} <> floor({{ exponent }}) THEN NULL
        WHEN ({{ exponent }}) * ln(abs(nullif({{ base }}, 0))) > 709.7 THEN NULL
        WHEN ({{ exponent }}) * ln(abs(nullif({{ base }}, 0))) < -700 THEN 0
        ELSE power(CAST({{ base }} AS float8), {{ exponent }})
    END
{%- endmacro %}

{% macro each_item(values) %}unnest({{ values }}){% endmacro %}

{# No function raises an error, but a cast that fails quotes its text. #}
{% macro stop_with(message) %}CAST('sqlsurvey: ' || {{ message }} AS integer) IS NULL{% endmacro %}

{% macro let(name, value, expression) %}(SELECT {{ expression }} FROM (SELECT {{ value }} AS {{ name }} OFFSET 0) AS with_{{ name }}){% endmacro %}

{% macro series_sum(first, last, term) %}(SELECT sum({{ term }}) FROM (SELECT CAST(generate_series({{ first }}, {{ last }}) AS float8) AS i) AS series){% endmacro %}

{% macro iterated(start, times, next) %}(WITH RECURSIVE steps (step, y) AS (SELECT 0, CAST({{ start }} AS float8) UNION ALL SELECT step + 1, {{ next }} FROM steps WHERE step < {{ times }}) SELECT y FROM steps WHERE step = {{ times }}){% endmacro %}
