"""What every statistic gives the variance methods."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints, Mask, quotient
from sqlsurvey.rows.columns import Column
from sqlsurvey.statistics.terms import Term, Variable
from sqlsurvey.statistics.totals import Fold, Totals

Note = tuple[Mask, str]
"""Which outputs a remark is about, and its text."""


@dataclass(frozen=True, eq=False)
class Gradient:
    """Each output's slope on the total of each term in each of its groups.

    A unit's score for an output is the sum of these slopes times the unit's own totals.
    """

    fold: Fold
    slopes: dict[Term, Floats]
    """One for each of the fold's entries."""

    def pivoted(self, totals: Totals) -> "Gradient":
        """The same scores, as slopes on the sums that were actually taken."""
        slopes = dict(self.slopes)
        for variable in totals.pivots:
            if variable.numerator in slopes:
                slopes[variable.denominator] = self._moved(variable, totals)
        return replace(self, slopes=slopes)

    def _moved(self, variable: Variable, totals: Totals) -> Floats:
        """The slope on a variable's denominator, once it also carries the pivots."""
        fold, y, x = self.fold, variable.numerator, variable.denominator
        on_y, on_x = self.slopes[y], self.slopes.get(x, 0.0)
        moved = on_x + on_y * totals.pivots[variable][fold.groups]
        # A ratio's scores add up to 0. Its slope, rounded at the values' size, no longer says so.
        rest, whole, base = (
            s[fold.groups, 0].astype(np.float64)
            for s in (totals.sums[y], totals.of(y), totals.of(x))
        )
        excess = fold.add(on_y * rest + moved * base)
        is_rounding = np.abs(excess) <= 1e-14 * fold.add(np.abs(on_y * whole))
        return moved - quotient(excess * is_rounding, fold.add(base), 0)[fold.outputs]

    def only(self, outputs: Ints) -> "Gradient":
        """The same, but with no scores for the other outputs."""
        fold = self.fold
        if (kept := np.isin(fold.outputs, outputs)).all():
            return self
        slopes = {term: slope[kept] for term, slope in self.slopes.items()}
        return Gradient(Fold(fold.outputs[kept], fold.groups[kept], fold.shape), slopes)

    def parts(self, totals: Totals) -> Floats:
        """Terms by entries: what each adds to the weighted total of the scores."""
        groups = self.fold.groups
        return np.array([s * totals.sums[term][groups, 0] for term, s in self.slopes.items()])


@dataclass(frozen=True)
class Shared:
    """A score that many outputs take a multiple of, such as their domain's weight."""

    gradient: Gradient
    partner: Ints
    """Which of that gradient's outputs each of ours takes."""
    load: Floats

    def loads(self) -> sparse.csr_array:
        """Our outputs by that gradient's."""
        size = len(self.partner)
        places = np.arange(size), self.partner
        return sparse.csr_array((self.load, places), (size, self.gradient.fold.size))


@dataclass(frozen=True)
class Scatter:
    """Each output's row scores u in its domain, for comparing with simple random sampling."""

    total: Floats
    """Σ w·u"""
    squares: Floats
    """Σ w·(u − ū)²"""


@dataclass(frozen=True)
class Evaluation:
    """A statistic's outputs: one for each domain, or for each domain and level."""

    values: Floats
    """Outputs by weights. NaN where undefined."""
    gradient: Gradient
    domain: Ints
    """Each output's domain."""
    n: Floats
    weighted_n: Floats
    scatter: Scatter | None = None
    """None if the statistic has no design effect."""
    columns: dict[str, pa.Array] = field(default_factory=dict)
    """Result columns that only this statistic has."""
    notes: tuple[Note, ...] = ()
    is_total: bool = False
    """Whether it is a sum, whose variance a domain in one cluster still shows."""
    shared: Shared | None = None
    """A further part of each score, which covers every valid row of the output."""
    rough: Mask | None = None
    """Where the value is defined but its slope is not, as with the root of 0."""


class Statistic(ABC):
    """One quantity, estimated in every domain."""

    name: str
    """The result's `statistic`."""
    label: str
    """The result's `variable`."""
    variables: tuple[Variable, ...]
    """What to total. The first one's valid rows are the statistic's `n`."""
    splits: tuple[Column, ...] = ()
    """Columns that divide the domains into finer groups."""
    interval: str = "wald"

    @abstractmethod
    def evaluate(self, totals: Totals) -> Evaluation: ...
