"""The ratio, difference and regression estimators, which use the known total of x."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sqlsurvey.basics.numbers import is_number
from sqlsurvey.errors import QueryError, require_choice
from sqlsurvey.estimation.options import read_options
from sqlsurvey.estimation.run import Plan
from sqlsurvey.rows.columns import one_column
from sqlsurvey.statistics.dual import Dual
from sqlsurvey.statistics.formula import ROUNDING, Formula, Function
from sqlsurvey.statistics.terms import Term, Variable


def assisted(
    name: str, y: object, x: object, x_total: Any, model: str, size: Any, options: Mapping[str, Any]
) -> Plan:
    """The plan for an assisted `total` or `mean`, with `size` the population's."""
    scope, settings = read_options(options, domains=False)
    require_choice("model", model, ("ratio", "regression", "difference"))
    if not is_number(x_total):
        raise QueryError(f"x_total takes the population's total of x, a number, not {x_total!r}.")
    needs_size = name == "mean" or model == "regression"
    if (needs_size or size is not None) and not (is_number(size) and size > 0):
        raise QueryError(
            f"The {model} estimator of a {name} takes population, the population's size: a "
            f"positive number, not {size!r}."
        )
    value = one_column("y", y)
    both = Variable(value, one_column("x", x))
    known = Dual.constant(x_total)
    variables: tuple[Variable, ...] = (both,)
    total: Function
    if model == "regression":
        both = replace(both, center=x_total / size)
        variables = (both, replace(both, times_base=True))
        total = _Regression(*variables, size)
    elif model == "ratio":
        total = lambda sums: known * sums[both.numerator] / sums[both.denominator]  # noqa: E731
    else:
        total = lambda sums: known + sums[both.numerator] - sums[both.denominator]  # noqa: E731
    divisor = Dual.constant(size if name == "mean" else 1)
    statistic = Formula(
        name,
        value.name,
        variables,
        lambda sums: total(sums) / divisor,
        has_effect=True,
        undefined="x does not vary" if model == "regression" else "the total of x is zero",
        # The regression's variance is a total's too. Were it not said, a large level in y, which
        # swamps the residuals' squares, would pass for values that do not vary.
        is_total=model != "ratio",
    )
    return Plan(scope, settings, [statistic])


@dataclass(frozen=True)
class _Regression:
    """N times the fitted line's height at the mean of x, which has been taken off x."""

    plain: Variable
    products: Variable
    size: float

    def __call__(self, sums: Mapping[Term, Dual]) -> Dual:
        one, y, x = (sums[term].value for term in self.plain.terms)
        _, xy, xx = (sums[term].value for term in self.products.terms)
        spread = xx - x * x / one
        slope = (xy - x * y / one) / np.where(np.abs(spread) > ROUNDING * xx, spread, np.nan)
        height = (y - slope * x) / one
        # The textbook's variance is that of the residuals' total, not this function's own.
        residual = (-height[:, 0], np.ones(len(one)), -slope[:, 0])
        return Dual(self.size * height, dict(zip(self.plain.terms, residual, strict=True)))
