-- One row per function of some names that is not computed from one row alone.
SELECT proname AS name, prokind = 'a' AS aggregates, proretset OR prokind = 'w' AS makes_rows
FROM pg_catalog.pg_proc
WHERE proname = ANY(ARRAY[{% for name in names %}{{ dialect.text(name) }}{{ ", " if not loop.last }}{% endfor %}])
    AND (prokind IN ('a', 'w') OR provolatile = 'v' OR (proretset AND proname <> 'regexp_matches'))
