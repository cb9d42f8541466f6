{# The pieces of SQL that engines spell differently, in DuckDB's spelling. #}

{% macro exact_sum(value) %}fsum({{ value }}){% endmacro %}

{# Adding 0 unpacks a dictionary-coded column once, where each product would do so again. #}
{% macro unpacked(value) %}{{ value }} + 0e0{% endmacro %}

{# An expression's value, or NULL where computing it fails. #}
{% macro attempt(value) %}TRY({{ value }}){% endmacro %}

{# A number that rises along the source's rows. #}
{% macro row_position() %}row_number() OVER (){% endmacro %}
