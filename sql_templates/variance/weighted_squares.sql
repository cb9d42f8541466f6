-- One row per estimate: its variance from stage {{ stage.number }}, where the units count unequally in the sum of squares.
{{ sql.with_steps(steps) }}, centered AS (
    -- The same rows, with the mean z_bar of the stratum's uncertain units, and how much each row counts.
    SELECT
        unit_scores.*,
{% for j in scores %}
{% if stage.is_poisson %}
        0e0 AS z_bar_{{ j }},
{% elif stage.is_unequal %}
        coalesce(sum(CASE WHEN probability < 1 THEN z_hi_{{ j }} END) OVER (PARTITION BY {{ sql.leading(stage.stratum_keys, "unit_scores") }}estimate) / nullif(n_uncertain, 0), 0) AS z_bar_{{ j }},
{% else %}
        sum(z_hi_{{ j }}) OVER (PARTITION BY {{ sql.leading(stage.stratum_keys, "unit_scores") }}estimate) / n_h AS z_bar_{{ j }},
{% endif %}
{% endfor %}
        {{ "n_rows" if stage.element_sampling else "1" }}{{ " * (1 - probability)" if stage.is_unequal }} AS multiplier
    FROM unit_scores
    JOIN {{ strata }} AS strata ON {{ sql.equal("unit_scores", "strata", stage.stratum_keys) }}
), stratum_totals AS (
    -- One row per estimate and stratum h: the m_h units that have rows in the domain, and their squares.
    SELECT
        {{ sql.leading(stage.stratum_keys) }}estimate,
{% for j in scores %}
        sum(multiplier * power(z_hi_{{ j }}{{ " / n_rows" if stage.element_sampling }} - z_bar_{{ j }}, 2)) AS squares_{{ j }},
        max(z_bar_{{ j }}) AS z_bar_{{ j }},
{% endfor %}
{% for k in samples %}
        {{ "sum" if stage.element_sampling else "count" }}(nullif(n_valid_{{ k }}, 0)) AS valid_units_{{ k }},
{% if stage.is_unequal %}
        {{ "sum" if stage.element_sampling else "count" }}(CASE WHEN probability < 1 THEN nullif(n_valid_{{ k }}, 0) END) AS uncertain_units_{{ k }},
{% endif %}
{% endfor %}
        sum(multiplier) AS multipliers,
        {{ "sum(n_rows)" if stage.element_sampling else "count(*)" }} AS m_h
    FROM centered
    GROUP BY {{ sql.leading(stage.stratum_keys) }}estimate
), stratum_squares AS (
    -- The same, with the squares of the other n_h − m_h units added. They have z_hi = 0.
    SELECT
{% for j in scores %}
        squares_{{ j }} + CASE WHEN m_h < n_h THEN ({{ "sum_one_minus_pi" if stage.is_unequal else "n_h" }} - multipliers) * power(z_bar_{{ j }}, 2) ELSE 0 END AS sum_of_squares_{{ j }},
{% endfor %}
{% include "variance/joined_strata.sql" %}
)
{% include "variance/sum_over_strata.sql" +%}
