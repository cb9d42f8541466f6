-- One row per distinct value, up to a few, that does not have the type stated for its column.
SELECT DISTINCT CAST({{ value }} AS VARCHAR) AS value
FROM {{ table }} AS coded
WHERE {{ converted }} IS NULL AND NOT regexp_full_match(trim(CAST({{ value }} AS VARCHAR)), '{{ missing }}')
ORDER BY 1 ASC
LIMIT {{ limit }}
