{# Pieces that several of the sources' queries share. #}

{#
can_have_nan: a writer's statistics leave NaN out, and filters would trust them.
union_by_name: otherwise the first file's types hold, and a later 2.6 becomes 3.
hive_partitioning: DuckDB would take keys from every folder above the files too.
#}
{% macro parquet(paths) -%}
read_parquet({{ paths }}, can_have_nan = true, union_by_name = true, hive_partitioning = false)
{%- endmacro %}
