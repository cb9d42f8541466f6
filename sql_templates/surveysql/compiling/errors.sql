-- One row per domain, with each estimate and its standard error.
WITH sized AS (
    -- The size of the terms in each estimate, which sets the scale of its rounding.
    SELECT
{% for one in estimates %}
        {{ one.formula.gross }} AS gross_{{ one.number }},
        {{ safeguards.VALUE_ROUNDING }} * greatest({{ one.formula.gross }}, abs({{ one.formula.value }})) AS rounding_{{ one.number }},
{% endfor %}
        estimates.*
    FROM estimates{{ dialect.computed_once }}
), components AS (
    -- Each stage's variance, and the noise below which a variance can't be told from rounding.
    SELECT
        estimates.*,
{% for one in estimates %}
{% if totals.stages %}
        power({{ safeguards.SUM_ROUNDING }} * gross_{{ one.number }}, 2)
{% else %}
        power({{ epsilon }} * (4 + sqrt({{ one.count }})) * gross_{{ one.number }}, 2) * {{ factors | number }}
{% endif %}
            + power(rounding_{{ one.number }}, 2) / greatest({{ one.count }}, 1) AS noise_{{ one.number }},
{% if not totals.stages %}
        variance_1.variance_{{ one.number }}
{% elif singleton == "average" %}
        variance_1.variance_{{ one.number }} * variance_1.strata_{{ one.number }} / nullif(variance_1.strata_{{ one.number }} - variance_1.singletons_{{ one.number }}, 0)
{% elif singleton == "center" %}
        CASE WHEN variance_1.strata_{{ one.number }} > 1 OR variance_1.singletons_{{ one.number }} = 0 THEN variance_1.variance_{{ one.number }} + coalesce(alone_{{ one.number }}, 0) END
{% else %}
        variance_1.variance_{{ one.number }}
{% endif %}
            AS stage_1_of_{{ one.number }},
{% for stage in totals.stages[1:] %}
        variance_{{ stage.number }}.variance_{{ one.number }} AS stage_{{ stage.number }}_of_{{ one.number }},
{% endfor %}
        -- The first stage with an uncertain unit says whether the design can show the error. A census has none.
        CASE
{% for stage in totals.stages %}
            WHEN variance_{{ stage.number }}.{{ "uncertain" if stage.size else "units" }}_{{ one.number }} > 0 THEN
                {{ "TRUE" if one.is_total else "variance_" ~ stage.number ~ ".units_" ~ one.number ~ " > 1" }}
{% if singleton == "zero" or not loop.first %}
                AND variance_{{ stage.number }}.lone_{{ one.number }} < variance_{{ stage.number }}.{{ "uncertain" if stage.size and loop.last else "units" }}_{{ one.number }}
{% endif %}
{% else %}
            WHEN TRUE THEN {{ "TRUE" if one.is_total else one.count ~ " > 1" }}
{% endfor %}
        END AS shows_error_{{ one.number }},
{% endfor %}
        {{ "design.weight < 2 * design.positive" if may_be_scaled else "FALSE" }} AS weights_look_scaled
    FROM sized AS estimates
    CROSS JOIN design_counts AS design
    LEFT JOIN variance_1 ON variance_1.estimate = estimates.group_id
{% for stage in totals.stages[1:] %}
    LEFT JOIN variance_{{ stage.number }} ON variance_{{ stage.number }}.estimate = estimates.group_id
{% endfor %}
{% if totals.stages and singleton == "center" %}
    LEFT JOIN singletons ON singletons.estimate = estimates.group_id
{% endif %}
), added AS (
    SELECT
        *,
{% for one in estimates %}
        CASE WHEN {{ one.count }} > 0 AND {{ dialect.is_finite(one.formula.value) }} AND {{ dialect.is_finite("gross_" ~ one.number) }} AND {{ dialect.is_finite("noise_" ~ one.number) }}
            AND shows_error_{{ one.number }} IS NOT FALSE
{% for part in one.every_part %}
            AND shows_error_{{ part.number }} IS NOT FALSE AND ({{ part.count }} = 0 OR stage_1_of_{{ part.number }} IS NOT NULL)
{% endfor %}
        THEN
{% for stage in totals.stages or [none] %}
            {{ "+ " if not loop.first }}CASE WHEN abs(stage_{{ loop.index }}_of_{{ one.number }}) <= noise_{{ one.number }} THEN 0 ELSE stage_{{ loop.index }}_of_{{ one.number }} END
{% endfor %}
        END AS variance_of_{{ one.number }}{{ "," if not loop.last }}
{% endfor %}
    FROM components{{ dialect.computed_once }}
), kept_digits AS (
    SELECT
        *,
{% for one in estimates %}
        CASE
{% if one.is_arithmetic %}
            -- Its terms may be so nearly equal that rounding leaves no digits.
            WHEN rounding_{{ one.number }} > {{ safeguards.MOST_ESTIMATE_ERROR | number }} * abs({{ one.formula.value }})
                AND ({{ one.formula.value }} <> 0 OR variance_of_{{ one.number }} > 0)
                AND NOT coalesce(power(rounding_{{ one.number }} / {{ safeguards.MOST_ESTIMATE_ERROR | number }}, 2) <= variance_of_{{ one.number }}, FALSE) THEN NULL
{% for argument in one.arguments if argument.slopes %}
            WHEN {{ argument.value }} <> 0 AND {{ safeguards.VALUE_ROUNDING }} * ({{ argument.gross }}) > {{ safeguards.MOST_ESTIMATE_ERROR | number }} * abs({{ argument.value }}) THEN NULL
{% endfor %}
{% endif %}
            WHEN {{ dialect.is_finite(one.formula.value) }} THEN {{ one.formula.value }}
        END AS estimate_of_{{ one.number }}{{ "," if not loop.last }}
{% endfor %}
    FROM added{{ dialect.computed_once }}
)
SELECT
    *,
{% for one in estimates %}
{% if one.element_variance %}
    -- The variance under simple random sampling. Rows outside the domain have score 0, which moves the mean.
    sample_weight_{{ one.number }} / nullif(sample_n_{{ one.number }} - 1, 0) * (
{% if one.is_total %}
        {{ one.element_variance.value }} * {{ one.weight }} + CASE WHEN {{ one.count }} < sample_n_{{ one.number }} THEN
            power({{ one.formula.value }}, 2) * (sample_weight_{{ one.number }} - {{ one.weight }}) / nullif({{ one.weight }} * sample_weight_{{ one.number }}, 0)
        ELSE 0 END
{% else %}
        {{ one.element_variance.value }} / nullif({{ one.weight }}, 0)
{% endif %}
    ) * CASE
        WHEN weights_look_scaled THEN 1
        WHEN sample_n_{{ one.number }} < sample_weight_{{ one.number }} * (1 - {{ safeguards.SOLVING_ROUNDING }}) THEN 1 - sample_n_{{ one.number }} / sample_weight_{{ one.number }}
    END AS srs_of_{{ one.number }},
{% endif %}
    sqrt(CASE WHEN estimate_of_{{ one.number }} IS NOT NULL AND variance_of_{{ one.number }} >= 0 AND {{ dialect.is_finite("variance_of_" ~ one.number) }} THEN variance_of_{{ one.number }} END) AS se_of_{{ one.number }}{{ "," if not loop.last }}
{% endfor %}
FROM kept_digits
{% if with_deff %}
CROSS JOIN whole_sample
{% endif %}
{{ dialect.computed_once | trim }}
