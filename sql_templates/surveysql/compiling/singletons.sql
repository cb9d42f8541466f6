-- One row per domain with a unit that is alone in its stratum: such units' squares about the mean of all units.
SELECT
{% for one in estimates %}
    sum(CASE WHEN n_valid_{{ one.number }} > 0 THEN
        {{ "(1 - probability) * " if stage.is_unequal else "(1 - f_h) * " if stage.size }}power(z_hi_{{ one.number }} - score_total_{{ one.number }} / sampled_units_{{ one.number }}, 2)
    END) AS alone_{{ one.number }},
{% endfor %}
    scores.estimate
FROM scores_1 AS scores
JOIN strata_1 AS strata ON {{ sql.equal("scores", "strata", stage.stratum_keys) }}
JOIN variance_1 AS counted ON counted.estimate = scores.estimate
JOIN (
    SELECT {% for one in estimates %}{{ one.formula.score_total }} AS score_total_{{ one.number }}, {% endfor %}group_id FROM estimates
) AS whole ON whole.group_id = scores.estimate
WHERE singleton
GROUP BY scores.estimate
