-- One row per number, up to a few, that a column spells with more and with fewer leading zeros.
WITH spelled AS NOT MATERIALIZED (
    SELECT {{ spelling }} AS spelling, ltrim(replace({{ spelling }}, ' ', ''), '0') AS digits
    FROM {{ cells }} AS cells
    WHERE {{ value }} IS NOT NULL
),
{# Codes mostly have one length, and then nothing is joined. #}
shorter AS (
    SELECT DISTINCT * FROM spelled WHERE length(spelling) < (SELECT max(length(spelling)) FROM spelled)
)
SELECT min(shorter.spelling) AS one, min(spelled.spelling) AS other, count(*) OVER () AS total
FROM spelled
JOIN shorter ON shorter.digits = spelled.digits AND length(shorter.spelling) < length(spelled.spelling)
GROUP BY spelled.digits
ORDER BY one ASC
LIMIT {{ limit }}
