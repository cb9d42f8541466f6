    -- One row per row of the source, with a derived column.
    SELECT *, {{ value }} AS {{ name | quote }}
    FROM {{ previous }}{{ dialect.computed_once }}
