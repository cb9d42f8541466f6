-- One row per distinct text, up to a few: first those that are not numbers, commonest first.
{{ sql.with_steps(steps) }}, spelled AS (
    SELECT
        value,
        {{ dialect.text_as_double("value") }} IS NOT NULL AS plain,
{# The pattern has no backslash or quote, which engines read in their own ways. #}
        {{ dialect.matches(
            "upper(replace(replace(value, chr(39), ' '), chr(160), ' '))",
            "^([+-]?[.,]?[0-9]+([., ’\u2009\u202f][0-9]+)*|NA|N/A|#N/A|NULL|[.])$",
        ) }} AS like_number,
        upper(trim(value)) IN ('', 'NA', 'N/A', '#N/A', 'NULL', 'NAN', '.') AS is_missing,
        count(*) AS row_count
    FROM inputs
    WHERE value IS NOT NULL
    GROUP BY value
),
{# Beside real words, `1,5` and `N/A` are not what keeps a text file's column from being numbers. #}
texts AS (
    SELECT
        value,
        row_count,
        is_missing,
        plain OR (like_number AND bool_or(NOT plain AND NOT like_number) OVER ()) AS is_number
    FROM spelled
)
SELECT
    value,
    is_number,
    CAST(sum(CASE WHEN is_number THEN row_count ELSE 0 END) OVER () AS BIGINT) AS numbers,
    CAST(sum(CASE WHEN is_number THEN 0 ELSE row_count END) OVER () AS BIGINT) AS others,
    CAST(sum(CASE WHEN is_number AND NOT is_missing THEN 1 ELSE 0 END) OVER () AS BIGINT) AS different,
    CAST(sum(CASE WHEN is_number AND NOT is_missing THEN row_count ELSE 0 END) OVER () AS BIGINT) AS numerals,
    CAST(sum(CASE WHEN is_missing THEN 0 ELSE row_count END) OVER () AS BIGINT) AS answers
FROM texts
ORDER BY is_number ASC, row_count DESC, value ASC
LIMIT {{ limit }}
