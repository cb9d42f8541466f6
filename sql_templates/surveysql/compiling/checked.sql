    -- One row, which is true unless the data contradicts the design. Then the query stops.
    SELECT CASE
{% if checks_source %}
        WHEN NOT (SELECT passed FROM checked_source) THEN FALSE
{% endif %}
{% for message, condition in faults.items() %}
        WHEN {{ condition }} THEN error({{ message | literal }})
{% endfor %}
{% for message, condition in of_totals.items() %}
        WHEN (SELECT bool_or({{ condition }}) FROM totals) THEN error({{ message | literal }})
{% endfor %}
        ELSE TRUE
    END AS passed
    FROM design_counts
{% for stage in stages %}
    CROSS JOIN (SELECT list(DISTINCT fault) AS faults_{{ stage.number }} FROM strata_{{ stage.number }}) AS stage_{{ stage.number }}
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
