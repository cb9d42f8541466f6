-- One row per row, with the powers of its respondent's number, from which its signs in the replicates come.
SELECT
    *,
    {{ name }}_1 * {{ name }}_1 % {{ prime }} AS {{ name }}_2,
    {{ name }}_1 * {{ name }}_1 % {{ prime }} * {{ name }}_1 % {{ prime }} AS {{ name }}_3
FROM (SELECT *, CAST(coalesce({{ number }}, 0) AS BIGINT) % {{ prime }} AS {{ name }}_1 FROM {{ previous }}) AS numbered
