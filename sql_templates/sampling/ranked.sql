-- One row per unit drawn: in each stratum, the n with the smallest ratio of the odds of a
-- uniform random number to the odds of inclusion (Pareto sampling; with equal odds, an SRS).
{% from "sampling/macros.sql" import uniform %}
{{ sql.with_steps(steps) }}, drawn AS (
    SELECT unit, stratum, n, certain, probability, {{ uniform(stream, "unit", "unit") }} AS random_number
    FROM sized
), keyed AS (
    SELECT *, random_number / (1 - random_number) * (1 - probability) / probability AS odds
    FROM drawn
)
SELECT unit, stratum, probability
FROM keyed
{% if narrowed %}
-- About n units have odds below 1, so the rest of a large frame need not be sorted.
WHERE odds < 2 + 40 / greatest(n - certain, 1)
{% endif %}
QUALIFY row_number() OVER (PARTITION BY stratum ORDER BY odds ASC, unit ASC) <= n
