    -- One row per row of the source, with the columns used. NaN becomes NULL, and integers widen.
    SELECT
{% for column, without_nan in columns.items() %}
        {%+ if without_nan %}{{ dialect.without_nan(column) }} AS {% elif column in widened %}{{ column }} + CAST(0 AS {{ widened[column] }}) AS {% endif %}{{ column }}{{ "," if not loop.last }}
{% else %}
        1 AS no_columns
{% endfor %}
    FROM {{ table }} AS source_table
