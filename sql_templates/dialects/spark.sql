{# The pieces of SQL that engines spell differently, in Spark's spelling. #}

{% macro exact_sum(value) %}sum({{ value }}){% endmacro %}

{% macro unpacked(value) %}{{ value }}{% endmacro %}

{# Spark can't catch an expression's error, so one outside the subpopulation fails the call. #}
{% macro attempt(value) %}{{ value }}{% endmacro %}

{% macro row_position() %}monotonically_increasing_id(){% endmacro %}
