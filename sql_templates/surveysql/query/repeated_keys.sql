-- One row per key of the survey, up to a few, that several rows of the joined table match.
WITH sqlsurvey_lookup AS ({{ lookup }})
SELECT {% for name in uses %}{{ name | quote }}, {% endfor %}count(*) AS sqlsurvey_matches
FROM (
    SELECT DISTINCT {% for name in uses %}{{ name | quote }}, {% endfor %}1 AS sqlsurvey_one FROM {{ table }} AS sqlsurvey_rows
) AS sqlsurvey_keys
JOIN sqlsurvey_lookup ON {{ given }}
GROUP BY ALL
HAVING count(*) > 1
ORDER BY ALL
LIMIT {{ limit }}
