-- One row per row of the survey, with what another table has for it.
WITH sqlsurvey_lookup AS ({{ lookup }})
{% if computed %}
SELECT *, {{ given }} AS {{ computed | quote }}
FROM {{ table }} AS sqlsurvey_rows
{% else %}
SELECT *
FROM {{ table }} AS sqlsurvey_rows
LEFT JOIN sqlsurvey_lookup ON {{ given }}
{% endif %}
