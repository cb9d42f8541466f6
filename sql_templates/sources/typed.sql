-- One row per row of a table of cells, with each column under its own name and type.
{% from "sources/macros.sql" import literal, spaces %}
{% macro text(column) -%}
{# An accent may be stored apart from its letter, and then equals nothing that a user types. #}
{% set cell = ("nfc_normalize(text_%d)" if "decomposed" in column.traits else "text_%d") % column.position %}
{% if "spaced" in column.traits -%}
nullif(trim({{ cell }}, {{ spaces }}), '')
{%- else -%}
{{ cell }}
{%- endif %}
{%- endmacro %}
{% macro written(column) -%}
{% if column.storage -%}
coalesce({{ text(column) }}, CAST(number_{{ column.position }} AS VARCHAR))
{%- else -%}
{{ text(column) }}
{%- endif %}
{%- endmacro %}
{% macro digits(column) -%}
{% set joined = "translate(" ~ text(column) ~ ", " ~ literal(gaps) ~ ", '')" if "gap" in column.traits else text(column) %}
{% set by_comma = "replace(replace(" ~ joined ~ ", '.', ''), ',', '.')" %}
{% set by_point = "replace(" ~ joined ~ ", ',', '')" if "comma" in column.traits else joined %}
{% if comma_files | length == files -%}
{{ by_comma }}
{%- elif comma_files -%}
CASE WHEN cells.file IN ({{ comma_files | join(", ") }}) THEN {{ by_comma }} ELSE {{ by_point }} END
{%- else -%}
{{ by_point }}
{%- endif %}
{%- endmacro %}
{# Every cell is known to be a number or a word for missing, so only those words fail the cast. #}
{% macro parsed(column) -%}
{% set type = types[column.name] %}
{% set cast = "TRY_CAST(" ~ digits(column) ~ " AS " ~ type ~ ")" %}
{% set value = "nullif(" ~ cast ~ ", CAST('NaN' AS DOUBLE))" if type == "DOUBLE" and "nan" in column.traits else cast %}
{% if column.storage and column.traits.isdisjoint(["as_text", "nan"]) -%}
CAST(number_{{ column.position }} AS {{ type }})
{%- elif column.storage -%}
CASE WHEN text_{{ column.position }} IS NULL THEN CAST(number_{{ column.position }} AS {{ type }}) ELSE {{ value }} END
{%- else -%}
{{ value }}
{%- endif %}
{%- endmacro %}
{% macro number(column) -%}
{% if column.missing.numbers -%}
CASE WHEN {{ parsed(column) }} NOT IN (
{%- for code in column.missing.numbers %}CAST('{{ code }}' AS {{ "BIGINT" if code is integer and code | abs < 2 ** 63 else "DOUBLE" }}){{ ", " if not loop.last }}{% endfor -%}
) THEN {{ parsed(column) }} END
{%- else -%}
{{ parsed(column) }}
{%- endif %}
{%- endmacro %}
SELECT
{% for column in columns %}
{% set type = types[column.name] %}
{% if type == "NULL" %}
    NULL AS {{ column.name | quote }},
{% elif type == "BOOLEAN" %}
    TRY_CAST({{ text(column) }} AS BOOLEAN) AS {{ column.name | quote }},
{% elif type == "VARCHAR" and "na" in column.traits and "long" in column.traits %}
    nullif({{ written(column) }}, 'NA') AS {{ column.name | quote }},
{% elif type == "VARCHAR" %}
    {{ written(column) }} AS {{ column.name | quote }},
{% else %}
    {{ number(column) }} AS {{ column.name | quote }},
{% endif %}
{% if column.name in ids %}
    CASE WHEN {{ number(column) }} IS NOT NULL THEN {{ written(column) }} END AS {{ ids[column.name] | quote }},
{% endif %}
{% endfor %}
    cells.file AS {{ file | quote }}
FROM {{ cells }} AS cells
