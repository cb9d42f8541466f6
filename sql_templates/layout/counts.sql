-- One row: the rows by kind of weight, each stage's strata and units, and how many of each are faulty.
SELECT *
FROM (
    SELECT
        {{ sql.count_where("TRUE", "row_count") }} AS total,
        {{ sql.count_where(sql.in_design(ids), "row_count") }} AS used,
        {{ sql.count_where("positive", "row_count") }} AS positive,
        {{ sql.count_where("positive IS NULL", "row_count") }} AS unweighted,
        {{ sql.count_where("sum_weight < 0") }} AS negative,
{% for alias in needed %}
        {{ sql.count_where("positive AND %s IS NULL" % alias, "row_count") }} AS missing_{{ alias }},
{% endfor %}
        {{ dialect.exact_sum("sum_weight") }} AS weight
    FROM {{ frame }}
) AS weights
{% for strata in stages %}
CROSS JOIN (
    SELECT
        count(*) AS strata_{{ loop.index }},
        {{ sql.count_where("TRUE", "sampled") }} AS units_{{ loop.index }},
        {{ sql.count_where("weighted > 0", "weighted - 1") }} AS df_{{ loop.index }},
        {{ sql.count_where("lone") }} AS lone_{{ loop.index }},
        count(fault) AS faulty_{{ loop.index }}
    FROM {{ strata }}
) AS stage_{{ loop.index }}
{% endfor %}
