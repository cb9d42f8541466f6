    -- One row, or else the query stops. It comes first, so that no step can hide a table of its name.
    SELECT {{ checks | join(" IS NULL AND ") }} IS NULL AS passed
