-- One row per pair of estimates: their covariance from stage {{ stage.number }}, and the gross size of what it was summed from.
{{ sql.with_steps(steps) }}, scaled AS (
    SELECT
{% for k in others %}
        factor * z_hi_{{ k }}{{ " / n_rows" if stage.element_sampling }}{{ " * (1 - probability)" if stage.is_unequal }} AS scaled_z_hi_{{ k }},
{% endfor %}
        other_scores.*
    FROM other_scores
    JOIN {{ strata }} AS strata ON {{ sql.equal("other_scores", "strata", stage.stratum_keys) }}
{% if not stage.is_poisson %}
), stratum_totals AS (
    SELECT
{% for j in scores %}
        sum(z_hi_{{ j }}) AS z_h_{{ j }},{% if stage.is_unequal %} sum((1 - probability) * z_hi_{{ j }}) AS weighted_z_h_{{ j }},{% endif +%}
{% endfor %}
        {{ sql.leading(stage.stratum_keys) }}estimate
    FROM unit_scores{{ " WHERE probability < 1" if stage.is_unequal }}
    GROUP BY {{ sql.leading(stage.stratum_keys) }}estimate
), other_totals AS (
    SELECT
{% for k in others %}
        sum(z_hi_{{ k }}) AS z_h_{{ k }},{% if stage.is_unequal %} sum((1 - probability) * z_hi_{{ k }}) AS weighted_z_h_{{ k }},{% endif +%}
{% endfor %}
        {{ sql.leading(stage.stratum_keys) }}estimate
    FROM other_scores{{ " WHERE probability < 1" if stage.is_unequal }}
    GROUP BY {{ sql.leading(stage.stratum_keys) }}estimate
{% endif %}
), products AS (
    SELECT
{% for j, k in scores.items() %}
        ours.z_hi_{{ j }} * theirs.scaled_z_hi_{{ k }} AS product_{{ j }},
{% endfor %}
        ours.estimate, theirs.estimate AS other
    FROM unit_scores AS ours
{% if pairs %}
    JOIN {{ pairs }} AS wanted ON wanted.estimate = ours.estimate
{% endif %}
    JOIN scaled AS theirs ON {{ sql.equal("ours", "theirs", unit_keys) }}{{ " AND theirs.estimate = wanted.other" if pairs }}
{% if not stage.is_poisson %}
    UNION ALL
    -- Less what the stratum's means account for. Units with no score count in those.
    SELECT
{% for j, k in scores.items() %}
{% if stage.is_unequal %}
        factor / n_uncertain * (
            ours.z_h_{{ j }} * theirs.z_h_{{ k }} * sum_one_minus_pi / n_uncertain - ours.z_h_{{ j }} * theirs.weighted_z_h_{{ k }} - ours.weighted_z_h_{{ j }} * theirs.z_h_{{ k }}
        ),
{% else %}
        -factor / n_h * ours.z_h_{{ j }} * theirs.z_h_{{ k }},
{% endif %}
{% endfor %}
        ours.estimate, theirs.estimate
    FROM stratum_totals AS ours
{% if pairs %}
    JOIN {{ pairs }} AS wanted ON wanted.estimate = ours.estimate
{% endif %}
    JOIN other_totals AS theirs ON {{ sql.equal("ours", "theirs", stage.stratum_keys) }}{{ " AND theirs.estimate = wanted.other" if pairs }}
    JOIN {{ strata }} AS strata ON {{ sql.equal("theirs", "strata", stage.stratum_keys) }}
{% endif %}
)
SELECT
{% for j in scores %}
    sum(product_{{ j }}) AS covariance_{{ j }}, sum(abs(product_{{ j }})) AS gross_{{ j }},
{% endfor %}
    estimate, other
FROM products
GROUP BY estimate, other
