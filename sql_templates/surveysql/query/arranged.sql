-- One row per group that HAVING keeps, in the query's order.
{{ sql.with_steps(steps) }}
SELECT {{ sql.leading(shown) }}domain
FROM inputs
{% if where %}
WHERE kept
{% endif %}
ORDER BY {% for alias, descending, nulls_first in order %}{{ alias }} {{ "DESC" if descending else "ASC" }} NULLS {{ "FIRST" if nulls_first else "LAST" }}, {% endfor %}domain ASC
