{# Phrases that many templates share. #}

{# Opens a query with named steps. `last(steps)` is the one to select from. #}
{% macro with_steps(steps) %}
WITH {% for name, step in steps.items() %}{{ name }} AS (
{{ step | indented }}
){{ ", " if not loop.last }}{% endfor %}
{% endmacro %}

{% macro last(steps) %}{{ steps | list | last }}{% endmacro %}

{# Columns at the start of a list that goes on after them. #}
{% macro leading(names, table=none) %}
{% for name in names %}{{ table ~ "." if table }}{{ name }}, {% endfor %}
{% endmacro %}

{# Expressions under their names, a line each, as the end of a list. #}
{% macro named(columns, margin="    ") %}
{% for name, value in columns.items() %}
{{ margin }}{{ value }} AS {{ name }}{{ ",\n" if not loop.last }}
{%- endfor %}
{% endmacro %}

{# A join on ids, which are never NULL. #}
{% macro equal(left, right, keys) %}
{% for key in keys %}{{ " AND " if not loop.first }}{{ left }}.{{ key }} = {{ right }}.{{ key }}{% else %}TRUE{% endfor %}
{% endmacro %}

{# A join on categories, of which NULL is one. #}
{% macro same(left, right, keys) %}
{% for key in keys %}{{ " AND " if not loop.first }}{{ dialect.same(left ~ "." ~ key, right ~ "." ~ key) }}{% else %}TRUE{% endfor %}
{% endmacro %}

{# With no keys, all the rows make one group. #}
{% macro group_by(keys, table=none) %}
{% for key in keys %}{{ "GROUP BY " if loop.first else ", " }}{{ table ~ "." if table }}{{ key }}{% endfor %}
{% endmacro %}

{% macro present(names) %}
{% for name in names %}{{ " AND " if not loop.first }}{{ name }} IS NOT NULL{% else %}TRUE{% endfor %}
{% endmacro %}

{# Rows with no weight are left out, and so are rows of weight 0 that lack an id. #}
{% macro in_design(ids) %}positive IS NOT NULL{% for id in ids %} AND {{ id }} IS NOT NULL{% endfor %}{% endmacro %}

{# A sum of whole numbers, which is 0 over no rows. #}
{% macro count_of(amount) %}CAST(coalesce(sum({{ amount }}), 0) AS BIGINT){% endmacro %}

{% macro count_where(condition, amount=1) %}
CAST(coalesce(sum(CASE WHEN {{ condition }} THEN {{ amount }} END), 0) AS BIGINT)
{%- endmacro %}

{# Spelled out, since a user's connection may have other defaults. #}
{% macro ascending(keys) %}{{ keys | join(" ASC NULLS LAST, ") }} ASC NULLS LAST{% endmacro %}

{# Counts from 0, as Python does. #}
{% macro position(keys, function="row_number") %}
{% if keys %}{{ function }}() OVER (ORDER BY {{ ascending(keys) }}) - 1{% else %}0{% endif %}
{% endmacro %}
