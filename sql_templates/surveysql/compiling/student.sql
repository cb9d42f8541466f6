{#
Student's t distribution, which DuckDB lacks. With y = df/2 · ln(1 + t²/df), the two-sided tail is
exp(−y) · area(y) / area(0), where area(y) is the integral over s > 0 of exp(−s) · height(y + s).
Equal steps in ln s give that to about 12 digits, for any df and however far out t is.
The macros read the columns `nu`, which is df, and `whole_area`, which is area(0).
#}

{% macro height(y) %}sqrt(1 + 1 / tanh(({{ y }}) / nu)){% endmacro %}

{% macro area(y) %}
list_sum(list_transform(range(-170, 13), lambda i: exp(i / 3e0 - exp(i / 3e0)) * {{ height(y ~ " + exp(i / 3e0)") }}))
{%- endmacro %}

{# ln(1 + x) loses the digits of a small x, which atanh keeps. #}
{% macro tail(t) %}
list_transform(
    list_transform([power({{ t }}, 2) / nu], lambda x: nu / 2 * CASE WHEN x < 1 THEN 2 * atanh(x / (2 + x)) ELSE ln(1 + x) END),
    lambda y: exp(-y) * {{ area("y") }} / whole_area
)[1]
{%- endmacro %}

{# Newton's method on the tail's logarithm, which is convex in y, so that it climbs to the root. #}
{% macro quantile(confidence) %}
list_transform(
    [list_reduce(
        list_transform(range(20), lambda step: 1e-30),
        lambda y, step: list_transform(
            [{{ area("y") }}],
            lambda a: greatest(y, y + (ln(a / whole_area / (1 - {{ confidence | number }})) - y) * a / 3 / {{ height("y") }})
        )[1]
    )],
    lambda y: sqrt(2 * nu * sinh(y / nu) * exp(y / nu))
)[1]
{%- endmacro %}
