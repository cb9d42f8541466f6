-- One row per row, with its domain's means. Squares are taken about them, to keep their digits.
SELECT
    *,
{% for alias, value in centres.items() %}
    coalesce(
        fsum(weight * {{ value }}) OVER domain / nullif(fsum(CASE WHEN {{ value }} IS NOT NULL THEN weight END) OVER domain, 0), 0
    ) AS {{ alias }}{{ "," if not loop.last }}
{% endfor %}
FROM {{ previous }}
WINDOW domain AS ({{ "PARTITION BY " if keys }}{{ keys | join(", ") }})
