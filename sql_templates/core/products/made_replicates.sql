-- One row per row and replicate.
SELECT {{ previous }}.*, numbers.replicate
FROM {{ previous }}
CROSS JOIN {{ numbers }} AS numbers
