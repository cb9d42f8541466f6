-- One row per row, with one of its columns as `value`.
SELECT {{ alias }} AS value FROM {{ previous }}
