-- One row per group, in order. Python makes the estimates from these totals.
SELECT * FROM {{ groups }} ORDER BY group_id ASC
