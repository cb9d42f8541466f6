    -- One row per row of the source, with the columns used. NaN becomes NULL, and integers widen.
    SELECT
{% for column, without_nan in columns.items() %}
        {%+ if without_nan %}CASE WHEN NOT isnan({{ column }}) THEN {{ column }} END AS {% elif column in widened %}{{ column }} + CAST(0 AS {{ widened[column] }}) AS {% endif %}{{ column }}{{ "," if not loop.last }}
{% else %}
        1 AS no_columns
{% endfor %}
    FROM {{ table }}
