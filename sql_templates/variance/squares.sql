-- One row per estimate: its variance from stage {{ stage.number }}, the sum over strata of factor × sum of squares.
{{ sql.with_steps(steps) }}, stratum_totals AS (
    -- One row per estimate and stratum h: the m_h units that have rows in the domain, and their total z_h.
    SELECT
        {{ sql.leading(stage.stratum_keys) }}estimate,
{% if stage.element_sampling %}
{% for j in scores %}
        z_hi_{{ j }} AS z_h_{{ j }},
{% endfor %}
{% for k in samples %}
        n_valid_{{ k }} AS valid_units_{{ k }},
{% endfor %}
        n_rows AS m_h
    FROM unit_scores
{% else %}
{% for j in scores %}
        sum(z_hi_{{ j }}) AS z_h_{{ j }},
        var_pop(z_hi_{{ j }}) AS mean_square_{{ j }},
{% endfor %}
{% for k in samples %}
        count(nullif(n_valid_{{ k }}, 0)) AS valid_units_{{ k }},
{% endfor %}
        count(*) AS m_h
    FROM unit_scores
    GROUP BY {{ sql.leading(stage.stratum_keys) }}estimate
{% endif %}
), stratum_squares AS (
    -- The same, with the sum of squares of z_hi about the stratum's mean. The other n_h − m_h units have z_hi = 0.
    SELECT
{% for j in scores %}
        {%+ if not stage.element_sampling %}m_h * mean_square_{{ j }} + {% endif %}z_h_{{ j }} * z_h_{{ j }} * (n_h - m_h) / n_h / m_h AS sum_of_squares_{{ j }},
{% endfor %}
{% include "variance/joined_strata.sql" %}
)
{% include "variance/sum_over_strata.sql" +%}
