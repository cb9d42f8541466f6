-- One row per group. Python makes the estimates from these totals.
SELECT * FROM {{ groups }}
