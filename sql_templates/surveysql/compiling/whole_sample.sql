-- One row: how many rows of the whole sample are valid for each estimate, and their weight.
SELECT
{% for one in estimates if one.element_variance %}
    {{ sql.count_where("positive", one.count) }} AS sample_n_{{ one.number }},
    {{ dialect.exact_sum(one.weight) }} AS sample_weight_{{ one.number }}{{ "," if not loop.last }}
{% endfor %}
FROM cells
WHERE {{ sql.in_design(ids) }} AND {{ totals.once }}
