-- One row per unit drawn: the certain ones, and those under evenly spaced points from a random start.
{% from "sampling/macros.sql" import uniform %}
{{ sql.with_steps(steps) }}, starts AS (
    SELECT stratum, {{ uniform(stream, "start", "stratum") }} AS share FROM {{ strata }}
), started AS (
    SELECT *, least(CAST(floor(share * length) AS HUGEINT), length - 1) AS start
    FROM lined_up
    JOIN starts USING (stratum)
)
SELECT unit, stratum, probability
FROM started
WHERE CASE
    WHEN probability = 1 THEN TRUE
    ELSE (cumulative_ticks * (n - certain) + start) // length > ((cumulative_ticks - ticks) * (n - certain) + start) // length
END
