{% macro typed(given) %}
{% set value = "CASE WHEN NOT isnan(%s) THEN %s END" % (given.sql, given.sql) if given.computed and given.kind == "float" else given.sql %}
{# Another use of the column took its NaN out, but this one counts on seeing it in a sum. #}
{% set value = "coalesce(%s, CAST('NaN' AS DOUBLE))" % value if given.trusted and given.sources and given.sources[0] in was_nan else value %}
{% set value = "CAST(%s AS %s)" % (value, given.cast) if given.cast else value %}
{{ dialect.unpacked(value) if given.cast == "DOUBLE" and given.unpacked else value }}
{%- endmacro %}
{% set kept %}{% for condition in where %}{{ " AND " if not loop.first }}{{ typed(condition) }}{% endfor %}{% endset %}
    -- One row per row of the source, with each column or expression under a plain name.
    SELECT
{% if numbered %}
        {{ dialect.row_position() }} AS position,
{% endif %}
{% if kept %}
        coalesce({{ kept }}, FALSE) AS kept,
{% endif %}
{% for alias, given in inputs.items() %}
        {%+ if kept and alias.startswith("key_") %}
CASE WHEN {{ kept }} THEN {{ typed(given) }} END
{%- elif kept and alias.startswith("value_") and given.computed %}
CASE WHEN {{ kept }} THEN {{ typed(given) }} ELSE {{ dialect.attempt(typed(given)) }} END
{%- else %}
{{ typed(given) }}
{%- endif %} AS {{ alias }}{{ "," if not loop.last }}
{% endfor %}
    FROM source_rows
