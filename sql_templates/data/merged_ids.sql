-- One row per number that the sources spell in two ways, for the first few.
-- One file's 06 is another's 6, so whole numbers are compared only within a source.
WITH spellings AS (
{% for table, column, spelling in columns %}
    SELECT DISTINCT
        {{ loop.index }} AS source,
        {{ column | quote }} AS number,
        {% if spelling %}{{ spelling | quote }}{% else %}CAST({{ column | quote }} AS VARCHAR){% endif %} AS spelling
    FROM {{ table }}
    {{ "UNION ALL" if not loop.last }}
{% endfor %}
)
SELECT min(spelling) AS one, max(spelling) AS other, count(*) OVER () AS total
FROM spellings
GROUP BY number, CASE WHEN number = floor(number) THEN source END
HAVING min(spelling) <> max(spelling)
ORDER BY one
LIMIT {{ limit }}
