-- One row per value that a labelled column takes, with its label.
SELECT DISTINCT {{ code | quote }} AS code, {{ label | quote }} AS label
FROM {{ table }} AS source_table
WHERE {{ code | quote }} IS NOT NULL
