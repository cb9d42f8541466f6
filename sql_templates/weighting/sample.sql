-- One row per combination of the controls' values in the sample, with each weight's total.
{{ sql.with_steps(steps) }}
SELECT
    {{ sql.leading(keys) }}{{ sql.leading(numeric) }}count(*) AS n_rows,
    {{ dialect.exact_sum("weight") }} AS weight_0,
{% for replicate in replicates %}
    sum({{ replicate }}) AS weight_{{ loop.index }},
{% endfor %}
    min(weight) AS least
FROM {{ sql.last(steps) }}
WHERE weight <> 0{% if replicates %} OR (weight = 0 AND ({{ replicates | join(" <> 0 OR ") }} <> 0)){% endif +%}
GROUP BY ALL
