-- One row per row of the text files, with each cell used as a number or else as text.
WITH parsed AS (
{% for group in groups %}
    SELECT
{% for column in columns %}
{% if column.name in group.positions %}
        field_{{ group.positions[column.name] }} AS cell_{{ column.position }},
{% else %}
        '' AS cell_{{ column.position }},
{% endif %}
{% endfor %}
{% if whole_rows %}
        false AS blank,
{% else %}
{# Trimming is slow, and needless where some cell starts with a visible character. #}
        CASE
{% for position in group.fields %}
            WHEN field_{{ position }} BETWEEN '!' AND '~' THEN false
{% endfor %}
            ELSE trim(concat(field_{{ group.fields | join(", field_") }}), {{ spaces }}) = ''
        END AS blank,
{% endif %}
        file
    FROM (
{% if group.has_one_file %}
        SELECT *, {{ group.files[0] }} AS file
{% else %}
        SELECT *, [{{ group.files | join(", ") }}][CAST(file_index AS BIGINT) + 1] AS file
{% endif %}
{# No unquoted cell equals nullstr. Were it '', a surplus empty cell would be let through. #}
        FROM read_csv(
            {{ group.paths }},
            auto_detect = false, header = true, skip = {{ group.lines_above_header }}, delim = chr({{ group.delimiter }}),
            quote = '"', escape = '"', comment = '', strict_mode = true,
            nullstr = chr(10), allow_quoted_nulls = false, max_line_size = {{ max_line }},
            compression = 'none', hive_partitioning = false,
            columns = { {%- for position in range(group.width) %}field_{{ position }}: 'VARCHAR'{{ "" if loop.last else ", " }}{% endfor -%} }
        )
{% if whole_rows %}
        WHERE regexp_matches(concat(*COLUMNS(*)), concat('[^', {{ spaces }}, ']'))
{% endif %}
    )
{% if not loop.last %}
    UNION ALL
{% endif %}
{% endfor %}
),
{% if codes %}
uncoded AS (
    SELECT * REPLACE (
{# What 9.000 means depends on the file's marks, so it is judged later, as a number. #}
{% for position, pattern in codes.items() %}
        CASE
            WHEN NOT regexp_full_match(cell_{{ position }}, {{ pattern }}) THEN cell_{{ position }}
            WHEN regexp_full_match(trim(cell_{{ position }}, {{ spaces }}), '{{ either }}') THEN cell_{{ position }}
            ELSE ''
        END AS cell_{{ position }}{{ "," if not loop.last }}
{% endfor %}
    )
    FROM parsed
),
{% endif %}
tried AS (
    SELECT
{% for column in numeric_columns %}
        TRY_CAST(cell_{{ column.position }} AS {{ column.storage }}) AS tried_{{ column.position }},
{% endfor %}
        *
    FROM {{ "uncoded" if codes else "parsed" }}
),
judged AS (
    SELECT
{% for column in numeric_columns %}
{% if column.storage == "BIGINT" %}
        CAST(tried_{{ column.position }} AS VARCHAR) = cell_{{ column.position }} AS plain_{{ column.position }},
{% else %}
{# The cast also takes `nan`, `1_0` and `+-1`. #}
        isfinite(tried_{{ column.position }}) AND cell_{{ column.position }} >= '-' AND NOT contains(cell_{{ column.position }}, '_') AS plain_{{ column.position }},
{% endif %}
{% endfor %}
        *
    FROM tried
)
SELECT
{% for column in columns %}
{% if column.storage %}
{# The number counts only where there is no text. #}
    tried_{{ column.position }} AS number_{{ column.position }},
    CASE WHEN plain_{{ column.position }} IS NOT TRUE THEN nullif(cell_{{ column.position }}, '') END AS text_{{ column.position }},
{% else %}
    nullif(cell_{{ column.position }}, '') AS text_{{ column.position }},
{% endif %}
{% endfor %}
    blank,
    file
FROM judged
