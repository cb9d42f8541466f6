-- One row per group that HAVING keeps, with the groups that a window takes for it.
SELECT domain, {{ window }} AS members
FROM {{ groups }}
