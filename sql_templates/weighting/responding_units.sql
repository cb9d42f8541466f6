-- One row per class: how many units have a respondent in it, and how many of its units respond only in part.
{{ sql.with_steps(steps) }}, parts AS (
    SELECT
        {{ sql.leading(units) }}given.profile,
        min(CAST({{ responded }} AS INTEGER)) AS all_respond,
        max(CAST({{ responded }} AS INTEGER)) AS any_responds
    FROM {{ sql.last(steps) }} AS sample
    JOIN {{ given }} AS given ON {{ sql.same("sample", "given", keys) }}
    WHERE weight <> 0
    GROUP BY {{ sql.leading(units) }}given.profile
), units AS (
    SELECT profile, any_responds, max(any_responds) OVER unit - min(all_respond) OVER unit AS is_mixed
    FROM parts
    WINDOW unit AS (PARTITION BY {{ units | join(", ") }})
)
SELECT profile, {{ sql.count_of("any_responds") }} AS respondents, {{ sql.count_of("is_mixed") }} AS mixed
FROM units
GROUP BY profile
