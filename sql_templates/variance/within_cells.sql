-- One row per group: the terms' sums of products about their means in each cell of rows, times the strata's factors.
WITH scaled AS (
    SELECT cells.*, named.group_id, factor{% if stage.is_unequal %} * (1 - cells.{{ stage.size }}){% endif %} AS multiplier
    FROM {{ scan.cells_table }} AS cells
    JOIN {{ scan.group_keys.table }} AS named ON {{ sql.same("cells", "named", scan.groups.aliases) }}
    JOIN {{ strata }} AS strata ON {{ sql.equal("cells", "strata", stage.stratum_keys) }}
    WHERE cells.positive AND cells.n_rows > 1
)
SELECT
{% for (a, b), product in scan.columns.products.items() %}
{% if scan.columns.centered %}
    sum(multiplier * {{ product }}) AS within_{{ product }},
{% elif product in scan.columns.zero_products %}
    -sum(multiplier * {{ a }} * {{ b }} / n_rows) AS within_{{ product }},
{% else %}
    sum(multiplier * (coalesce({{ product }}, 0) - coalesce({{ a }} * {{ b }}, 0) / n_rows)) AS within_{{ product }},
{% endif %}
{% if a == b %}
    sum(multiplier * {{ product }}) AS gross_{{ a }},
{% endif %}
{% endfor %}
    group_id
FROM scaled
GROUP BY group_id
