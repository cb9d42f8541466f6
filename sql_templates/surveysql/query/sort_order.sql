-- One row: how the connection sorts where a query does not say.
SELECT
    first(x ORDER BY x NULLS LAST) = 2 AS descends,
    first(x ORDER BY x ASC) IS NULL AS nulls_first_ascending,
    first(x ORDER BY x DESC) IS NULL AS nulls_first_descending,
    current_setting('default_collation') AS collation
FROM (VALUES (1), (2), (NULL)) AS examples(x)
