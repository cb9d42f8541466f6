-- One row per row, up to a few, whose value is neither 0 nor 1.
{{ sql.with_steps(steps) }}
SELECT {{ value }} AS value
FROM {{ sql.last(steps) }}
WHERE {{ value }} NOT IN (0, 1){% for condition in conditions %} AND {{ condition }}{% endfor +%}
LIMIT {{ limit }}
