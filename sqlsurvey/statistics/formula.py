"""Statistics that are a formula in their domain's totals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.statistics.base import Evaluation, Gradient, Scatter, Statistic
from sqlsurvey.statistics.dual import Dual
from sqlsurvey.statistics.terms import Term, Variable
from sqlsurvey.statistics.totals import Totals

Function = Callable[[Mapping[Term, Dual]], Dual]

ROUNDING = 1e-13
"""A difference of sums of squares below this share of their size is taken for rounding."""


@dataclass(frozen=True, eq=False)
class Formula(Statistic):
    """A function of the totals of some variables' terms."""

    name: str
    label: str
    variables: tuple[Variable, ...]
    function: Function
    has_effect: bool = False
    """Whether it has a design effect, which takes a single variable."""
    undefined: str = "the denominator is zero"
    is_total: bool = False
    interval: str = "wald"

    def evaluate(self, totals: Totals) -> Evaluation:
        fold = totals.domains
        values, slopes = self._apply(totals)
        rough = ~np.all([np.isfinite(slope) for slope in slopes.values()], axis=0)
        slopes = {term: np.where(rough, 0, slope) for term, slope in slopes.items()}
        gradient = Gradient(fold, {term: slope[fold.outputs] for term, slope in slopes.items()})
        n = fold.sum(totals.counts[self.variables[0]])
        return Evaluation(
            values,
            gradient,
            np.arange(fold.size),
            n,
            fold.sum(totals.weight(self.variables[0])),
            _scatter(gradient.pivoted(totals), self.variables[0], totals)
            if self.has_effect
            else None,
            notes=((np.isnan(values[:, 0]) & (n > 0), self.undefined),),
            is_total=self.is_total,
            rough=rough,
        )

    def _apply(self, totals: Totals) -> tuple[Floats, dict[Term, Floats]]:
        fold = totals.domains
        terms = [term for variable in self.variables for term in variable.terms]
        sums = {t: Dual(fold.sum(totals.of(t)), {t: np.ones(fold.size)}) for t in terms}
        with np.errstate(all="ignore"):
            result = self.function(sums)
        values = np.where(np.isfinite(result.value), result.value, np.nan)
        defined = ~np.isnan(values[:, 0])
        return values, {t: np.where(defined, slope, 0) for t, slope in result.slopes.items()}


def count(label: str, variable: Variable) -> Formula:
    return Formula(
        "count", label, (variable,), lambda sums: sums[Term(variable, "one")], is_total=True
    )


def total(label: str, variable: Variable) -> Formula:
    return Formula(
        "total", label, (variable,), lambda sums: sums[variable.numerator], True, is_total=True
    )


def ratio(label: str, variable: Variable) -> Formula:
    """A mean, if the variable has no base."""
    return Formula(
        "ratio" if variable.base else "mean",
        label,
        (variable,),
        lambda sums: sums[variable.numerator] / sums[variable.denominator],
        True,
    )


def _scatter(gradient: Gradient, variable: Variable, totals: Totals) -> Scatter:
    """Squares within groups plus squares between them, each about its own mean."""
    fold, slopes = gradient.fold, gradient.slopes
    weight = totals.weight(variable)[fold.groups]
    varying = [term for term in slopes if term.part != "one"]
    squares = [
        slopes[a] * slopes[b] * totals.products[a, b][fold.groups] for a in varying for b in varying
    ]
    parts = dict(zip(slopes, gradient.parts(totals), strict=True))
    within = sum(squares) - quotient(np.sum([parts[t] for t in varying], axis=0) ** 2, weight, 0)
    within[np.abs(within) <= ROUNDING * np.abs(squares).sum(axis=0)] = 0

    scores = np.sum(list(parts.values()), axis=0)
    mean = quotient(fold.add(scores), fold.add(weight), 0)
    between = weight * (quotient(scores, weight, 0) - mean[fold.outputs]) ** 2
    return Scatter(fold.add(scores), fold.add(within + between))
