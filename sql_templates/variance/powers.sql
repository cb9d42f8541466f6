-- One row per estimate, first-stage stratum and probability: the sums of powers of its units' shares of the domain's weight.
{{ sql.with_steps(steps) }}
SELECT
    estimate,
    {{ sql.position(["estimate"] + stratum_keys, "dense_rank") }} AS stratum,
{% for power in powers %}
    sum({% if stage.element_sampling %}z_hi_{{ power }}{% else %}power(z_hi_1, {{ power }}){% endif %}) AS power_{{ power }},
{% endfor %}
{% if stage.is_unequal %}
    1 - probability AS multiplier,
    max(sum_one_minus_pi) AS multipliers,
    max(n_uncertain) AS n,
{% else %}
    1e0 AS multiplier,
    max(n_h) AS multipliers,
    max(n_h) AS n,
{% endif %}
    max(factor) AS factor
FROM unit_scores
JOIN {{ strata }} AS strata ON {{ sql.equal("unit_scores", "strata", stage.stratum_keys) }}
GROUP BY {{ sql.leading(stratum_keys) }}estimate{{ ", probability" if stage.is_unequal }}
