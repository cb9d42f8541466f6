    -- One row per row of the source, with each column or expression under a plain name.
    SELECT
{{ sql.named(columns, "        ") }}
    FROM {{ previous }}
