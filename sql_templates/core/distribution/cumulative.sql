-- One row per domain and value, with the weight up to it. A domain with no values has a NULL one.
{{ sql.with_steps(steps) }}, weighed AS (
    SELECT
        {{ sql.leading(keys) }}{{ value }} AS value,
{% for weight in weights %}
        {{ dialect.exact_sum(weight) if loop.first else "sum(" ~ weight ~ ")" }} AS {{ weight }}_at{{ "," if not loop.last }}
{% endfor %}
    FROM {{ sql.last(steps) }}
    WHERE {{ sql.present(required) }}{{ " AND kept" if has_where }}{{ " AND random() < " ~ rate | number if rate < 1 }}
    GROUP BY {{ sql.leading(keys) }}{{ value }}
)
SELECT
    *,
{% if amounts %}
    sum(value * weight_at) OVER upwards AS amount_up_to,
{% endif %}
{% for weight in weights %}
    sum({{ weight }}_at) OVER upwards AS {{ weight }}_up_to{{ "," if not loop.last }}
{% endfor %}
FROM weighed
WINDOW upwards AS (
{% if keys %}
    PARTITION BY {{ keys | join(", ") }}
{% endif %}
    ORDER BY value ASC NULLS LAST ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
)
