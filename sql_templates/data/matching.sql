-- One row per distinct cell of a file's column, up to a few, that matches a pattern.
SELECT DISTINCT trim(text_{{ position }}) AS cell
FROM {{ cells }}
WHERE file = {{ file }} AND regexp_full_match(trim(text_{{ position }}), '{{ pattern }}')
ORDER BY cell ASC
LIMIT {{ limit }}
