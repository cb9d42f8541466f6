-- One row per unit, with its inclusion probability. Without replacement, a probability above 1
-- or within rounding of it becomes 1.
SELECT
    units.*, stratum, n, certain,
{% if without_replacement %}
    CASE WHEN size * scale >= 1 - 1e-12 THEN 1e0 ELSE size * scale END AS probability
{% else %}
    size * scale AS probability
{% endif %}
FROM {{ units }} AS units
JOIN (
    SELECT * FROM {{ strata }} JOIN {{ given }} USING (stratum)
) AS strata ON {{ sql.equal("units", "strata", keys) }}
