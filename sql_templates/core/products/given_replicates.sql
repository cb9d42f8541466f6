-- One row per row and replicate, with the row's weight in that replicate.
SELECT *, {{ dialect.numbered(given, "replicate", "given_replicate") }}
FROM {{ previous }}
