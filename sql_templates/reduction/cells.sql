{% macro weighted(name, weight="weight") %}
{% if name.startswith("one_") %}
{% set given = (cells.variables.values() | list)[name[4:] | int - 1] %}
{{ "%s * CAST(%s AS DOUBLE)" % (weight, sql.valid(given)) if name != "one_0" else weight }}
{%- else %}
{{ weight }} * term_{{ name }}
{%- endif %}
{% endmacro %}
{% macro valid_rows(given) %}
count({{ given.required[0] if given.required | length == 1 else "CASE WHEN %s THEN 1 END" % sql.valid(given) }})
{%- endmacro %}
-- One row per cell: a sampled unit's rows in one group, or a stratum's where units are rows.
{{ sql.with_steps(steps) }}
SELECT
    {{ sql.leading(keys) }}{{ "TRUE" if all_positive else design_weight ~ " > 0" }} AS positive,
    count(*) AS row_count,
{% for variable in cells.variables.values() if variable.counted %}
{% set n = variable.number %}
    {{ valid_rows(variable) }} AS n_{{ n }},
    CASE WHEN {{ valid_rows(variable) }} > 0 THEN sum({{ weighted("one_%d" % n) }}) END AS sum_one_{{ n }},
{% endfor %}
{% for name in cells.terms.values() | unique if name == "one_0" or not name.startswith("one_") %}
    sum({{ weighted(name) }}) AS sum_{{ name }},
{% endfor %}
{% for a, b in cells.products.values() %}
    sum(weight * term_{{ a }} * term_{{ b }}) AS product_{{ a }}_{{ b }},
{% endfor %}
{% for a, b in cells.moments.values() | unique %}
    sum({{ weighted(a, design_weight) }}{{ " * term_" ~ b if not b.startswith("one_") }}) AS moment_{{ a }}_{{ b }},
{% endfor %}
{% for a, b in cells.covariances.values() | unique %}
{% set x, y = weighted(a), weighted(b) %}
{% if cells.careful %}
    covar_pop(coalesce({{ x }}, 0), coalesce({{ y }}, 0)) AS covariance_{{ a }}_{{ b }},
{% else %}
{% set moment = "sum((%s) * (%s))" % (x, y) %}
    {{ sql.unless_rounding("coalesce(%s, 0)" % moment, "sum(%s) * sum(%s) / count(*)" % (x, y)) }} / count(*) AS covariance_{{ a }}_{{ b }},
{% endif %}
{% endfor %}
{% if replicates %}
    -- Rows valid for the same variables share a cell, so one sum of each replicate serves all.
{% for variable in cells.variables.values() if variable.counted %}
    {{ sql.valid(variable) }} AS valid_{{ variable.number }},
{% endfor %}
{% set summed = cells.terms.values() | reject("starting", "one_") | list %}
{% for replicate in replicates %}
    sum({{ replicate }}) AS {{ replicate }}_one,{% for name in summed %} sum({{ replicate }} * term_{{ name }}) AS {{ replicate }}_{{ name }},{% endfor +%}
{% endfor %}
    count(CASE WHEN {{ sql.present(replicates) }} THEN 1 END) AS complete,
{% endif %}
    sum({{ design_weight }}) AS sum_weight
FROM {{ sql.last(steps) }}
GROUP BY ALL
