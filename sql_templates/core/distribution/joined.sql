-- One row per row, with the weight and the weighted total of the values up to its own in its domain, and the weight at its own.
SELECT {{ previous }}.*, found.weight_up_to AS {{ weight }}, found.amount_up_to AS {{ amount }}, found.weight_at AS {{ tied }}
FROM {{ previous }}
LEFT JOIN {{ cumulative }} AS found
    ON {{ previous }}.{{ value }} = found.value{% for key, stored in keys.items() %} AND {{ dialect.same(previous ~ "." ~ key, "found." ~ stored) }}{% endfor +%}
