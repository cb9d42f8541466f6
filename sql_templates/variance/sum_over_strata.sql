SELECT
{% for j in scores %}
    sum(factor * sum_of_squares_{{ j }}) AS variance_{{ j }},
{% endfor %}
{% for k in samples %}
    {{ sql.count_of("valid_units_" ~ k) }} AS units_{{ k }},
{% if stage.is_unequal %}
    {{ sql.count_of("uncertain_units_" ~ k) }} AS uncertain_{{ k }},
{% elif stage.size %}
    {{ sql.count_where("f_h < 1", "valid_units_" ~ k) }} AS uncertain_{{ k }},
{% endif %}
{% if "singletons" in counts %}
    {{ sql.count_where("singleton", ("uncertain_units_" if stage.is_unequal else "valid_units_") ~ k) }} AS lone_{{ k }},
{% endif %}
{% for name, amount in counts.items() %}
    {{ sql.count_where("valid_units_" ~ k ~ " > 0", amount) }} AS {{ name }}_{{ k }},
{% endfor %}
{% endfor %}
    estimate
FROM stratum_squares
GROUP BY estimate
