-- One row per unit, in order, for a method that must see them all at once.
{{ sql.with_steps(steps) }}
SELECT unit, stratum, probability FROM sized ORDER BY stratum ASC, unit ASC
