{% import "surveysql/compiling/student.sql" as student %}
-- One row: the degrees of freedom{{ ", and the multiples of a standard error that limits lie at" if levels }}.
SELECT
{% for level in levels %}
    -- Student's t for a confidence of {{ level }}, by Newton's method on its tail.
    CASE WHEN df > 0 THEN {{ student.quantile(level) | indent(4) }} END AS t_{{ loop.index }},
{% endfor %}
    *
FROM (
    SELECT *{% if tests %}, {{ student.area("0") }} AS whole_area{% endif +%}
    FROM (
        SELECT df, CASE WHEN df > 0 THEN least(df, {{ most | number }}) END AS nu
        FROM (SELECT CAST({{ df or "df_1" }} AS {{ dialect.double }}) AS df FROM design_counts) AS counted
    ) AS degrees{{ dialect.computed_once }}
) AS distribution{{ dialect.computed_once }}
