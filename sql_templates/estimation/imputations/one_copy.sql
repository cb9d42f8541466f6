-- One row per row of one copy of the sample.
SELECT * FROM {{ table }} AS source_table WHERE {{ column | quote }} IN (SELECT copy FROM {{ value }})
