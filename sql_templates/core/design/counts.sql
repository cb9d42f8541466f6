-- One row: the counts that the design is checked by, and that give its degrees of freedom.
SELECT *
FROM (
    SELECT
        {{ sql.count_of("n_rows") }} AS total,
        {{ sql.count_where(sql.in_design(ids), "n_rows") }} AS used,
        {{ sql.count_where("positive", "n_rows") }} AS positive,
        {{ sql.count_where("positive IS NULL", "n_rows") }} AS unweighted,
        {{ sql.count_where("total_weight < 0") }} AS negative,
{% for alias in needed %}
        {{ sql.count_where("positive AND " ~ alias ~ " IS NULL", "n_rows") }} AS missing_{{ alias }},
{% endfor %}
        {{ dialect.exact_sum("total_weight") }} AS weight
    FROM {{ units }}
) AS weights
{% for stage, strata in stages.items() %}
CROSS JOIN (
    SELECT
        count(*) AS strata_{{ stage.number }},
        {{ sql.count_of("n_h") }} AS units_{{ stage.number }},
        {{ sql.count_where("n_weighted > 0", "n_weighted - 1") }} AS df_{{ stage.number }},
{% if stage.size %}
        count(fault) AS faulty_{{ stage.number }},
        {{ sql.count_of("n_h - n_uncertain") if stage.is_unequal else sql.count_where("f_h >= 1", "n_h") }} AS certain_{{ stage.number }},
{% endif %}
        CAST(max(most_unit_rows) AS BIGINT) AS largest_{{ stage.number }},
        {{ sql.count_where("singleton") }} AS singletons_{{ stage.number }}
    FROM {{ strata }}
) AS stage_{{ stage.number }}
{% endfor %}
