-- One row per number, up to a few, that one file spells differently from another.
WITH by_file AS (
    SELECT {{ value }} AS number, min({{ spelling }}) AS spelling
    FROM {{ cells }} AS cells
    GROUP BY number, cells.file
)
SELECT max(spelling) AS one, min(spelling) AS other, count(*) OVER () AS total
FROM by_file
WHERE number IS NOT NULL
GROUP BY number
HAVING min(spelling) <> max(spelling)
ORDER BY number ASC
LIMIT {{ limit }}
