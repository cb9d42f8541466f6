-- One row per estimate and first-stage unit whose z_hi Python needs.
{{ sql.with_steps(steps) }}
SELECT {% for column in columns %}sum({{ column.name }}) AS {{ column.name }}, {% endfor %}estimate, unit
FROM unit_scores
JOIN {{ units }} AS listed ON {{ sql.equal("unit_scores", "listed", stage.unit_keys) }}
{% if stage.is_unequal and stage.element_sampling %}
-- Rows have no ids, so a singleton is listed by its stratum, whose certain rows are no part of it.
WHERE unit_scores.probability < 1
{% endif %}
GROUP BY estimate, unit
