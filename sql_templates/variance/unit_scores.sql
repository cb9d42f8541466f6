-- One row per estimate and {{ "cell of rows" if stage.element_sampling else "sampled unit i of stratum h" }}: z_hi, its total of weight × score.
SELECT
    {{ sql.leading(stage.unit_keys, "cells") }}slopes.estimate,
{% if stage.is_unequal %}
    cells.{{ stage.size }} AS probability,
{% endif %}
{% if stage.element_sampling %}
    slopes.group_id,
    cells.n_rows,
{% endif %}
{% for column in columns %}
    -- {{ column.comment }}
    {%+ if add_cells %}sum({{ column.sql }}){% else %}{{ column.sql }}{% endif %} AS {{ column.name }}{{ "," if not loop.last }}
{% endfor %}
FROM {{ scan.cells_table }} AS cells
{% if scan.group_keys.are_simple %}
JOIN {{ slopes }}
{%- else %}
JOIN (
    SELECT {{ sql.leading(scan.groups.aliases, "named") }}given.*
    FROM {{ slopes }} AS given
    JOIN {{ scan.group_keys.table }} AS named ON named.group_id = given.group_id
)
{%- endif %} AS slopes ON {{ sql.same("cells", "slopes", scan.groups.aliases) }}
WHERE cells.positive
{% if add_cells %}
GROUP BY {{ sql.leading(stage.unit_keys, "cells") }}slopes.estimate{{ ", cells." ~ stage.size if stage.is_unequal }}{{ ", slopes.group_id, cells.n_rows" if stage.element_sampling }}
{% endif %}
