-- One row per file, column and form of cell, with a flag for each trait that any such cell has.
{# Each part reads all its columns in one scan. A scan for each would cost their number squared. #}
WITH written AS (
{% for alike in by_storage %}
    SELECT DISTINCT file, position, cell, true AS as_text
    FROM (
        SELECT
            file,
            unnest([{{ alike | join(", ") }}]) AS position,
            unnest([text_{{ alike | join(", text_") }}]) AS cell
        FROM {{ cells }}
        WHERE coalesce(text_{{ alike | join(", text_") }}) IS NOT NULL
    )
    WHERE cell IS NOT NULL
{% if not loop.last %}
    UNION ALL
{% endif %}
{% endfor %}
{% if integers %}
{# Plain integers differ only in length, so the two extremes stand for all of them. #}
    UNION ALL
    SELECT file, position, CAST(number AS VARCHAR), false
    FROM (
        SELECT
            file,
            unnest([{{ (integers * 2) | join(", ") }}]) AS position,
            unnest([
{% for extreme in ("min", "max") %}
{% for n in integers %}
                {{ extreme }}(CASE WHEN text_{{ n }} IS NULL THEN number_{{ n }} END),
{% endfor %}
{% endfor %}
            ]) AS number
        FROM {{ cells }}
        GROUP BY file
    )
    WHERE number IS NOT NULL
{% endif %}
),
cleaned AS (
    SELECT
        *,
{# Trimming is slow, and needless where both ends are visible characters. #}
        CASE
            WHEN regexp_full_match(cell, '[!-~](.*[!-~])?') THEN cell
            ELSE trim(cell, {{ spaces }})
        END AS trimmed
    FROM written
),
formed AS (
    SELECT
        *,
        CASE
{% for name, pattern in forms.items() %}
            WHEN regexp_full_match(trimmed, {{ pattern }}) THEN '{{ name }}'
{% endfor %}
            ELSE 'word'
        END AS form
    FROM cleaned
)
SELECT
    file,
    position,
    form,
{% for name, pattern in signs.items() %}
    bool_or(CASE WHEN form <> 'word' THEN regexp_matches(trimmed, {{ pattern }}) END) AS {{ name }},
{% endfor %}
    bool_or(as_text AND form <> 'missing') AS as_text,
    bool_or(trimmed <> cell) AS spaced,
    bool_or(CASE WHEN form = 'word' THEN nfc_normalize(cell) <> cell END) AS decomposed,
    bool_or(contains(cell, chr(0))) AS nul,
    bool_or(contains(trimmed, ',')) AS comma,
    bool_or(trimmed = 'NA') AS na,
    bool_or(trimmed <> 'NA' AND regexp_full_match(trimmed, '[A-Z]{2}')) AS two_capitals,
    bool_or(lower(trimmed) = 'nan') AS nan,
    bool_or(length(trimmed) > 2) AS long
FROM formed
GROUP BY file, position, form
