SELECT
{% for j in scores %}
    sum(factor * sum_of_squares_{{ j }}) AS variance_{{ j }},
{% endfor %}
{% for k in samples %}
    {{ sql.count_of("valid_units_" ~ k) }} AS units_{{ k }},
{% for name, amount in counts.items() %}
    {{ sql.count_where("valid_units_" ~ k ~ " > 0", amount) }} AS {{ name }}_{{ k }},
{% endfor %}
{% endfor %}
    estimate
FROM stratum_squares
GROUP BY estimate
