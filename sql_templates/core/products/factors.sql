-- One row per row, with the numbers that Python multiplies and adds up as products of matrices.
{{ sql.with_steps(steps) }}
SELECT {{ columns | join(", ") }}
FROM {{ sql.last(steps) }}
WHERE {{ sql.present(required) }}
