"""Weighted variances and covariances, which several statistics are made of.

The formulas take any `Differentiable` number, so that estimates and compiled SQL share them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from sqlsurvey.basics.arrays import quotient
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import SampleSize
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.safeguards import SQUARES_ROUNDING, VALUE_ROUNDING
from sqlsurvey.core.terms import Expression, Operand, Term, ValidRows, product


class Differentiable(Protocol):
    """An estimate in each domain whose arithmetic follows the chain rule, as `Linearized` does."""

    @property
    def values(self) -> Any:
        """The estimates as numbers with no error, which take `+ - * ** < >` and `abs`."""

    def __add__(self, other: Any, /) -> Self: ...
    def __sub__(self, other: Any, /) -> Self: ...
    def __mul__(self, other: Any, /) -> Self: ...
    def __truediv__(self, other: Any, /) -> Self: ...
    def sqrt(self) -> Self: ...
    def without_error(self, exact: Any, /) -> Self: ...


D = TypeVar("D", bound=Differentiable)


@dataclass(frozen=True)
class CentralMoments(Generic[D]):
    """Σ w(a − ā)², Σ w(a − ā)(b − b̄) and Σ w(b − b̄)² in each domain, each over Σ w."""

    aa: D
    ab: D
    bb: D
    n: Any
    """The number of valid rows, as a number with no error."""


@dataclass(frozen=True)
class EstimatedMoments(CentralMoments[Linearized]):
    size: SampleSize


class MomentTerms:
    """The deviations of two variables from centres near their means, and their products."""

    def __init__(
        self, valid: ValidRows, a: Operand, b: Operand, centers: Mapping[Operand, Operand]
    ) -> None:
        centered = {y: Expression("{y} - {mean}", y=y, mean=mean) for y, mean in centers.items()}
        self._valid, self._pairs = valid, ((a, a), (a, b), (b, b))
        self._deviations = {y: valid.term("deviation", value) for y, value in centered.items()}
        self._products = {
            (y, x): valid.term("moment", product(centered[y], centered[x])) for y, x in self._pairs
        }
        self.terms = (valid.one, *self._deviations.values(), *self._products.values())

    def moments(self, total: Callable[[Term], D], centers: Mapping[Operand, Any]) -> list[D]:
        """aa, ab and bb, from the terms' totals and the centres' values.

        A moment is 0 where one of its variables varies only by rounding.
        """
        # The means are only near the centres: they are rounded, and each replicate has its own.
        weight = total(self._valid.one)
        means = {y: total(term) / weight for y, term in self._deviations.items()}
        moments = {
            (y, x): total(term) / weight - means[y] * means[x]
            for (y, x), term in self._products.items()
        }
        varies = {}
        for y, center in centers.items():
            rounding = (center * VALUE_ROUNDING) ** 2 + means[y].values ** 2 * SQUARES_ROUNDING
            varies[y] = abs(moments[y, y].values) > rounding
        return [moments[y, x] * (varies[y] * varies[x]) for y, x in self._pairs]


async def central_moments(
    sample: DomainSample, valid: ValidRows, a: Operand, b: Operand
) -> EstimatedMoments:
    """Two passes: one for the means, and one for the products about them."""
    raw = {y: valid.term("y", y) for y in (a, b)}
    first = await sample.totals(without_scores=list(raw.values()))
    centers = {y: quotient(first.sum(term), first.sum(valid.one), 0) for y, term in raw.items()}
    about = MomentTerms(valid, a, b, {y: sample.parameter("mean", c) for y, c in centers.items()})
    totals = await sample.totals(*about.terms)
    aa, ab, bb = about.moments(totals.__getitem__, centers)
    size = totals.size(valid)
    return EstimatedMoments(_not_negative(aa), ab, _not_negative(bb), size.n, size)


def _not_negative(variance: Linearized) -> Linearized:
    """Set a replicate's variance to 0 where one value is left, so the variance is only rounding."""
    exact = np.where(variance.replicates() == 0, -variance.values[:, None], variance.deviations)
    return replace(variance, deviations=exact)
