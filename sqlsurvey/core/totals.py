"""The weighted totals that a scan found, by domain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.core.fit import SampleSize, ScoreMoments
from sqlsurvey.core.groups import Grouping, Groups
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.scan import Scan
from sqlsurvey.core.scores import ClassTotals, Matrix, Scores
from sqlsurvey.core.terms import Term, ValidRows


@dataclass(frozen=True)
class Totals:
    """`totals[term]` estimates the term's population total in each domain."""

    scan: Scan
    grouping: Grouping

    @property
    def groups(self) -> Groups:
        return self.scan.groups

    def by(self, grouping: Grouping) -> "Totals":
        """The same totals in other classes, whose keys the scan has."""
        return replace(self, grouping=grouping)

    def __getitem__(self, term: Term) -> Linearized:
        return self.side_by_side([term])

    def side_by_side(self, terms: Sequence[Term]) -> Linearized:
        """Several terms' totals, with the terms varying fastest."""
        scan, members = self.scan, self.groups.members(self.grouping)
        sums = np.column_stack([scan.sums(term) for term in terms])
        values = np.asarray(members @ sums)
        count, size, slopes = len(values), values.size, {}
        for place, term in enumerate(terms):
            # Each of the term's classes has the slope 1 in its own row.
            starts = (np.arange(size + 1) + len(terms) - 1 - place) // len(terms)
            totals = ClassTotals(term, self.grouping, values[:, place].copy())
            slopes[totals] = Matrix((np.ones(count), np.arange(count), starts), (size, count))
        changes = np.hstack([scan.replicate_sums(t) - sums[:, [n]] for n, t in enumerate(terms)])
        deviations = (members @ changes).reshape(size, changes.shape[1] // len(terms))
        return Linearized(values.ravel(), Scores(size, slopes), deviations, np.abs(values.ravel()))

    def sum(self, term: Term) -> Floats:
        """A term's totals as bare numbers."""
        return np.asarray(self.groups.members(self.grouping) @ self.scan.sums(term))

    def scores(self, term: Term) -> Scores:
        """The scores of a term's totals."""
        return Scores.of(ClassTotals(term, self.grouping, self.sum(term)))

    def counts(self, valid: ValidRows) -> Floats:
        """The number of the rows that are valid for one of the terms."""
        return np.asarray(self.groups.members(self.grouping) @ self.scan.counts(valid))

    def size(self, valid: ValidRows) -> SampleSize:
        """The number and the weight of the rows that are valid for one of the terms."""
        return SampleSize(self.counts(valid), self.sum(valid.one), self.scores(valid.one))

    def moments(self, valid: ValidRows, total: Floats, squares: Floats) -> ScoreMoments:
        """Some scores' moments, together with the size of the whole sample of valid rows."""
        n, weight = self.scan.counts(valid).sum(), self.scan.sums(valid.one).sum()
        return ScoreMoments(total, squares, n, weight)
