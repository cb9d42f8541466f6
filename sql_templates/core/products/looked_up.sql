-- One row per row{{ " and replicate" if as_rows }}, with the numbers that its class has in {{ "that" if as_rows else "each" }} replicate.
SELECT {{ previous }}.*, given.{{ columns | join(", given.") }}
FROM {{ previous }}
LEFT JOIN {{ given }} AS given
    ON given.looked_up_class = {{ classes }}{% if as_rows %} AND given.replicate = {{ previous }}.replicate{% endif +%}
