-- One row, if any: the first file where a column's text does not look Western, and an example.
WITH texts AS (
    SELECT DISTINCT file, text_{{ position }} AS cell
    FROM {{ cells }}
    WHERE file IN ({{ files | join(", ") }}) AND strlen(text_{{ position }}) > length(text_{{ position }})
)
SELECT
    file,
    coalesce(
        min(cell) FILTER (WHERE regexp_matches(cell, {{ foreign }})),
        CASE WHEN NOT bool_or(regexp_matches(cell, {{ icelandic }}))
            THEN min(cell) FILTER (WHERE regexp_matches(cell, {{ turkish }}))
        END
    ) AS example
FROM texts
GROUP BY file
HAVING example IS NOT NULL
ORDER BY file
LIMIT 1
