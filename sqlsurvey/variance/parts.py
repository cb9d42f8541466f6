"""Write each output's score as a few sparse parts, so that no query grows as outputs × cells.

A part of its own covers the output's groups. A proportion adds a multiple of its domain's score.
Adjusted weights take off a multiple of each control's, which reach outside the domain.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sqlsurvey.basics.arrays import Ints, floats, ints
from sqlsurvey.errors import QueryError
from sqlsurvey.reduction.adjustment import Adjustment
from sqlsurvey.reduction.reducer import Reduction
from sqlsurvey.statistics.base import Evaluation, Gradient, Shared
from sqlsurvey.statistics.totals import Fold, Totals

MOST_LOADS = 200_000_000


@dataclass(frozen=True, eq=False)
class Part:
    """Some scores, and how much of each the outputs take."""

    gradient: Gradient
    loads: sparse.csr_array
    partner: Ints | None
    """The one score that each output takes, or None if it takes many."""

    def only(self, outputs: Ints) -> "Part":
        assert self.partner is not None
        partner = self.partner[outputs]
        return Part(self.gradient.only(partner), self.loads[outputs], partner)


def own_parts(evaluation: Evaluation, totals: Totals) -> list[Part]:
    """The statistic's parts. The last covers every valid row of each output."""
    size = len(evaluation.n)
    own = Shared(evaluation.gradient, np.arange(size), np.ones(size))
    every = [own, evaluation.shared] if evaluation.shared else [own]
    return [Part(part.gradient.pivoted(totals), part.loads(), part.partner) for part in every]


class Residuals:
    """Turns scores u into u − xᵀB, their residuals on the controls."""

    def __init__(self, adjustment: Adjustment, reduction: Reduction) -> None:
        self._adjustment = adjustment
        self._reduction = reduction
        self._terms = adjustment.controls.terms
        # Rows of weight 0 may have no profile, and add nothing to whichever they are given.
        profiles = ints(reduction.table["profile"].fill_null(0))
        self._members = adjustment.members[profiles]
        groups, cells = self._members.shape
        entries = sparse.hstack([self._members, np.ones((groups, len(self._terms) - 1))], "coo")
        outputs = entries.col.astype(np.int64)
        which = np.maximum(outputs - cells + 1, 0)
        self._gradient = Gradient(
            Fold(outputs, entries.row.astype(np.int64), entries.shape[::-1]),
            {term: (which == n).astype(np.float64) for n, term in enumerate(self._terms)},
        )

    def part(self, parts: list[Part]) -> Part:
        outputs, controls = parts[0].loads.shape[0], self._gradient.fold.size
        if outputs * controls > MOST_LOADS:
            raise QueryError(
                f"{outputs:,} estimates times {controls:,} known totals is more than "
                f"{MOST_LOADS:,}. Ask for fewer domains at once."
            )
        moments = sum(part.loads @ self._moments(part.gradient) for part in parts)
        coefficients = self._adjustment.regress(sparse.csr_array(moments).toarray().T)
        return Part(self._gradient, sparse.csr_array(-coefficients.T), None)

    def _moments(self, gradient: Gradient) -> sparse.csr_array:
        """Scores by controls: Σ w·u·x, under the weights before adjustment."""
        names, table = self._reduction.columns.moments, self._reduction.table
        found = []
        for term, slope in gradient.slopes.items():
            plain, *numeric = (
                floats(table["moment_{}_{}".format(*names[term, control])])[:, None]
                for control in self._terms
            )
            per_group = sparse.hstack([self._members * plain, *numeric], "csr")
            found.append(gradient.fold.matrix(slope) @ per_group)
        return sum(found)
