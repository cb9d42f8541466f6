-- One row per unit, with its probability. One that would pass 1, or all but reach it, is certain.
SELECT
    units.*, stratum, n, certain,
    {{ "CASE WHEN size * scale >= 1 - 1e-12 THEN 1e0 ELSE size * scale END" if capped else "size * scale" }} AS probability
FROM {{ units }} AS units
JOIN (
    SELECT * FROM {{ strata }} JOIN {{ given }} USING (stratum)
) AS strata ON {{ sql.equal("units", "strata", keys) }}
