-- One row: for each of some columns of text, how many values could start a number.
{{ sql.with_steps(steps) }}
SELECT
{% for alias in aliases %}
    {{ sql.count_where(alias ~ " < ':'") }} AS {{ alias }}{{ "," if not loop.last }}
{% endfor %}
FROM inputs
