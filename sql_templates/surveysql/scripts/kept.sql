-- One row per row of the subpopulation.
SELECT * FROM {{ previous }} WHERE kept
