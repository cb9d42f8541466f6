{#
Student's t distribution, which the engines lack. With y = df/2 · ln(1 + t²/df), the two-sided tail is
exp(−y) · area(y) / area(0), where area(y) is the integral over s > 0 of exp(−s) · height(y + s).
Equal steps in ln s give that to about 12 digits, for any df and however far out t is.
The macros read the columns `nu`, which is df, and `whole_area`, which is area(0).
#}

{% macro height(y) %}sqrt(1 + 1 / tanh(({{ y }}) / nu)){% endmacro %}

{% macro area(y) %}
{{ dialect.series_sum(-170, 12, "exp(i / 3e0 - exp(i / 3e0)) * " ~ height(y ~ " + exp(i / 3e0)")) }}
{%- endmacro %}

{# y for a given t. ln(1 + x) loses the digits of a small x, which atanh keeps. #}
{% macro y_at(t) %}
{{ dialect.let("x", "power(" ~ t ~ ", 2) / nu", "nu / 2 * CASE WHEN x < 1 THEN 2 * atanh(x / (2 + x)) ELSE ln(1 + x) END") }}
{%- endmacro %}

{% macro tail(t) %}
{{ dialect.let("y", y_at(t), "\n    " ~ dialect.exp("-y") ~ " * " ~ area("y") ~ " / whole_area") }}
{%- endmacro %}

{# Newton's method on the tail's logarithm, which is convex in y, so that it climbs to the root. #}
{% macro newton_step(confidence) %}
{{ dialect.let("a", area("y"), "\n    greatest(y, y + (ln(a / whole_area / (1 - " ~ confidence | number ~ ")) - y) * a / 3 / " ~ height("y") ~ ")") }}
{%- endmacro %}

{% macro quantile(confidence) %}
{{ dialect.let("y", dialect.iterated("1e-30", 19, "\n    " ~ newton_step(confidence)), "\n    sqrt(2 * nu * sinh(y / nu) * exp(y / nu))") }}
{%- endmacro %}
