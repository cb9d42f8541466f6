-- One row per file, column and form of cell, with a flag for each trait that any such cell has.
WITH written AS (
    SELECT DISTINCT * FROM (
{% for column in columns %}
        SELECT file, {{ column.position }} AS position, text_{{ column.position }} AS cell, true AS as_text FROM {{ cells }} WHERE text_{{ column.position }} IS NOT NULL
{% if column.storage == "BIGINT" %}
{# Plain integers differ only in length, so the two extremes stand for all of them. #}
        UNION ALL
        SELECT file, {{ column.position }}, CAST(unnest([min(number_{{ column.position }}), max(number_{{ column.position }})]) AS VARCHAR), false
        FROM {{ cells }} WHERE number_{{ column.position }} IS NOT NULL AND text_{{ column.position }} IS NULL GROUP BY file
{% endif %}
{% if not loop.last %}
        UNION ALL
{% endif %}
{% endfor %}
    )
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
    bool_or(lower(trimmed) = 'nan') AS nan,
    bool_or(length(trimmed) > 2) AS long
FROM formed
GROUP BY file, position, form
