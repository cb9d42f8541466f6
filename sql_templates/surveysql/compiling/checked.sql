    -- One row, which is true unless the data contradicts the design. Then the query stops.
    SELECT {{ dialect.stop_with("message") }} AS passed
    FROM (
        SELECT CASE
{% if checks_source %}
            WHEN NOT (SELECT passed FROM checked_source) THEN 'The source has changed.'
{% endif %}
{% for message, condition in faults.items() %}
            WHEN {{ condition }} THEN {{ dialect.text(message) }}
{% endfor %}
{% for message in of_totals %}
            WHEN totals_fault_{{ loop.index }} THEN {{ dialect.text(message) }}
{% endfor %}
        END AS message
        FROM design_counts
        CROSS JOIN (
            SELECT
{% for condition in of_totals.values() %}
                bool_or({{ condition }}) AS totals_fault_{{ loop.index }}{{ "," if not loop.last }}
{% endfor %}
            FROM totals
        ) AS of_totals
{% for stage in stages %}
        CROSS JOIN (
            SELECT {% for fault in size_faults %}bool_or(fault = '{{ fault }}') AS is_{{ fault }}_{{ stage.number }}{{ ", " if not loop.last }}{% endfor +%}
            FROM strata_{{ stage.number }}
        ) AS stage_{{ stage.number }}
{% endfor %}
{% if replicates %}
        CROSS JOIN (
            SELECT
                bool_or(positive AND n_lacking_replicates > 0) AS lacking_replicates,
                sum({{ replicate_total }}) AS replicate_total
            FROM cells
            WHERE positive IS NOT NULL AND {{ once }}
        ) AS replicates
{% endif %}
    ) AS faults
