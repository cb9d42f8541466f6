{% import "surveysql/compiling/student.sql" as student %}
{# A value on the scale where an estimate's limits are symmetric, and that scale's derivative. #}
{% macro scaled(one, value) %}
{% if one.interval == "log" %}ln(CASE WHEN {{ value }} > 0 THEN {{ value }} END)
{%- elif one.interval == "fisher" %}atanh(CASE WHEN abs({{ value }}) < 1 THEN {{ value }} END)
{%- else %}{{ value }}{% endif %}
{% endmacro %}
{% macro unscaled(one, value) %}
{% if one.interval == "log" %}{{ dialect.exp(value) }}
{%- else %}{{ "tanh" if one.interval == "fisher" }}({{ value }}){% endif %}
{% endmacro %}
{% macro scaled_se(one) %}
se_of_{{ one.number }}
{%- if one.interval == "log" %} / nullif(estimate_of_{{ one.number }}, 0)
{%- elif one.interval == "fisher" %} / nullif(1 - power(estimate_of_{{ one.number }}, 2), 0){% endif %}
{% endmacro %}
{# A limit of a condition's mean or total: logit or log, but Korn and Graubard's at the ends. A census has no margin. #}
{% macro share_limit(one, share, is_upper, level) %}
CASE
        WHEN se_of_{{ one.number }} IS NULL THEN NULL
        WHEN shows_error_{{ one.number }} IS NULL THEN {{ share }}
        WHEN t_{{ levels.index(level) + 1 }} IS NULL THEN NULL
        WHEN {{ share }} = 0 THEN {% if is_upper %}(1 - power((1 - {{ level | number }}) / 2, 1e0 / errors.{{ one.count }})){{ " * errors." ~ one.weight if one.is_total }}{% else %}0{% endif +%}
{% if one.is_total %}
        WHEN {{ share }} > 0 THEN {{ share }} * exp({{ "-" if not is_upper }}least(t_{{ levels.index(level) + 1 }} * se_of_{{ one.number }} / abs(estimate_of_{{ one.number }}), 700))
{% else %}
        WHEN abs({{ share }} - 1) < {{ safeguards.SUM_ROUNDING }} THEN {% if is_upper %}1{% else %}power((1 - {{ level | number }}) / 2, 1e0 / errors.{{ one.count }}){% endif +%}
        WHEN {{ share }} > 0 AND {{ share }} < 1 THEN 1 / (1 + (1 / {{ share }} - 1) * exp({{ "-" if is_upper }}least(
            t_{{ levels.index(level) + 1 }} * se_of_{{ one.number }} / abs({{ one.whole | number }}) / {{ share }} / (1 - {{ share }}), 700)))
{% endif %}
    END
{%- endmacro %}
{% macro figure(one, name, given) %}
{% if name == "estimate" %}estimate_of_{{ one.number }}
{%- elif name == "se" %}se_of_{{ one.number }}
{%- elif name == "df" %}critical.df
{%- elif name == "n" %}errors.{{ one.count }}
{%- elif name == "weighted_n" %}errors.{{ one.weight }}
{%- elif name == "cv" %}se_of_{{ one.number }} / nullif(estimate_of_{{ one.number }}, 0)
{%- elif name == "moe" %}t_{{ levels.index(given) + 1 }} * se_of_{{ one.number }}
{%- elif name == "p_value" %}
{{ student.tail("(" ~ scaled(one, "estimate_of_" ~ one.number) ~ " - " ~ scaled(one, "(" ~ given | number ~ ")") ~ ") / nullif(" ~ scaled_se(one) ~ ", 0)") | indent(4) }}
{%- elif name in ("ci_low", "ci_high") and one.interval in ("logit", "cases") %}
({{ one.whole | number }}) * {{ share_limit(one, "(estimate_of_" ~ one.number ~ " / (" ~ one.whole | number ~ "))", (name == "ci_high") == (one.whole > 0), given) }}
{%- elif name in ("ci_low", "ci_high") %}
{{ unscaled(one, scaled(one, "estimate_of_" ~ one.number) ~ (" - t_" if name == "ci_low" else " + t_") ~ (levels.index(given) + 1) ~ " * " ~ scaled_se(one)) }}
{%- elif one.element_variance %}
CASE WHEN srs_of_{{ one.number }} > noise_{{ one.number }} THEN {{ "sqrt" if name == "deft" }}(power(se_of_{{ one.number }}, 2) / srs_of_{{ one.number }}) END
{%- else %}CAST(NULL AS {{ dialect.double }}){% endif %}
{% endmacro %}
{{ sql.with_steps(steps) }}
-- The result: one row per group, with its keys and its figures.
SELECT
{% for column, (one, name, given) in figures.items() %}
{% if one.parts and name in ("ci_low", "ci_high", "moe", "p_value") %}
    -- A part whose se is 0 by the luck of the draw leaves no limits or test.
    CASE
{% for part in one.every_part %}
        WHEN se_of_{{ part.number }} = 0 AND shows_error_{{ part.number }} AND {{ part.is_constant }} THEN NULL
{% endfor %}
        ELSE {{ figure(one, name, given) }}
    END AS {{ column }},
{% else %}
    {{ figure(one, name, given) }} AS {{ column }},
{% endif %}
{% endfor %}
{% include "surveysql/compiling/keys.sql" %}
FROM errors
CROSS JOIN critical
WHERE (SELECT passed FROM checked){{ dialect.computed_once }}
