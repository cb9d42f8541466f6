-- One row for the first value that has two labels or spellings, if any has.
SELECT text, other FROM {{ lookup }} WHERE text <> other ORDER BY value ASC LIMIT 1
