-- One row: the least and the greatest value of each choice's column, and how many numbers are neither 0 nor 1.
{{ sql.with_steps(steps) }}
SELECT
{% for number, (alias, is_text) in aliases.items() %}
{% if is_text %}
    min(nullif(trim({{ alias }}), '')) AS least_{{ number }}, max(nullif(trim({{ alias }}), '')) AS most_{{ number }},
{% else %}
    min({{ alias }}) AS least_{{ number }}, max({{ alias }}) AS most_{{ number }},
    {{ sql.count_where(alias ~ " NOT IN (0, 1)") }} AS others_{{ number }},
{% endif %}
{% endfor %}
    count(*) AS n_rows
FROM {{ sql.last(steps) }}
