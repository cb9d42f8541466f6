"""Scores: how much each row moves each estimate.

An estimate's variance is the design's variance of the weighted total of its scores. Rows never
come to Python, so a score is held as slopes on totals. For the mean ȳ = Y / N̂ of a domain, the
slopes are 1 / N̂ on the total of y and −ȳ / N̂ on the total of 1. A row's score is then each slope
times the row's own term, (y − ȳ) / N̂, and a cluster's is each slope times the cluster's own total.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.core.groups import Grouping, Key
from sqlsurvey.core.terms import Term

Matrix: TypeAlias = sparse.csr_array


@dataclass(frozen=True)
class ClassTotals:
    """A term's weighted total in each class of a grouping, such as each domain."""

    term: Term
    grouping: Grouping
    values: Floats = field(compare=False)


@dataclass(frozen=True, eq=False)
class Scores:
    """The scores of `size` estimates."""

    size: int
    slopes: Mapping[ClassTotals, Matrix] = field(default_factory=dict)
    """For each set of totals, a matrix of estimates by its classes."""

    @classmethod
    def of(cls, totals: ClassTotals) -> "Scores":
        """The scores of the totals themselves: in its own class, each is just the term."""
        size = len(totals.values)
        return cls(size, {totals: diagonal(np.ones(size))})

    @classmethod
    def stack(cls, parts: Sequence["Scores"]) -> "Scores":
        """The scores of several sets of estimates, one after another."""
        if len(parts) == 1:
            return parts[0]
        size, start = sum(part.size for part in parts), 0
        pieces: dict[ClassTotals, list[tuple[Floats, Ints, Ints]]] = {}
        for part in parts:
            for totals, slopes in part.slopes.items():
                piece = slopes.data, rows_of(slopes) + start, slopes.indices
                pieces.setdefault(totals, []).append(piece)
            start += part.size
        stacked = {}
        for totals, found in pieces.items():
            data, rows, classes = map(np.concatenate, zip(*found, strict=True))
            stacked[totals] = Matrix((data, (rows, classes)), (size, len(totals.values)))
        return cls(size, stacked)

    def __add__(self, other: "Scores") -> "Scores":
        slopes = dict(self.slopes)
        for totals, more in other.slopes.items():
            slopes[totals] = slopes[totals] + more if totals in slopes else more
        return Scores(self.size, slopes)

    def times(self, factors: Floats) -> "Scores":
        """Each estimate's scores multiplied by a number of its own."""
        if (factors == 1).all():
            return self
        slopes = {}
        for totals, matrix in self.slopes.items():
            data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
            slopes[totals] = Matrix(
                (data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape
            )
        return Scores(self.size, slopes)

    def take(self, estimates: Ints) -> "Scores":
        """The scores of some of the estimates."""
        if np.array_equal(estimates, np.arange(self.size)):
            return self
        return Scores(len(estimates), {t: _rows(m, estimates) for t, m in self.slopes.items()})

    def pruned(self) -> "Scores":
        """The scores without the totals, and their keys, on which no estimate has a slope."""
        return Scores(self.size, {t: matrix for t, matrix in self.slopes.items() if matrix.nnz})

    def combined(self, coefficients: Matrix) -> "Scores":
        """The scores of weighted sums of the estimates, given a matrix of sums by estimates."""
        slopes = {totals: coefficients @ matrix for totals, matrix in self.slopes.items()}
        return Scores(coefficients.shape[0], slopes)

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(dict.fromkeys(totals.term for totals in self.slopes))

    @property
    def keys(self) -> tuple[Key, ...]:
        """The keys that a scan needs in order to compute these scores."""
        return tuple(dict.fromkeys(key for totals in self.slopes for key in totals.grouping.keys))

    @property
    def whole_sample(self) -> bool:
        """True if they reach outside the subpopulation, as residuals after calibration do."""
        return any(totals.grouping.whole_sample for totals in self.slopes)

    def total(self) -> Floats:
        """Σ w·u for each estimate: 0 for a mean, and the estimate itself for a total."""
        return sum((m @ totals.values for totals, m in self.slopes.items()), np.zeros(self.size))

    def gross_total(self) -> Floats:
        """The same sum with every part taken as positive, which sets the scale of its rounding."""
        found = np.zeros(self.size)
        for totals, matrix in self.slopes.items():
            parts = np.abs(matrix.data * totals.values[matrix.indices])
            found += np.bincount(rows_of(matrix), parts, self.size)
        return found


def diagonal(values: Floats) -> Matrix:
    """The diagonal matrix of some values."""
    places = np.arange(len(values) + 1)
    return Matrix((values, places[:-1], places), (len(values), len(values)))


def rows_of(matrix: Matrix) -> Ints:
    """The row of each of a matrix's entries."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _rows(matrix: Matrix, rows: Ints) -> Matrix:
    """`matrix[rows]`, whose checks take several times as long as a small matrix's work."""
    counts = np.diff(matrix.indptr)[rows]
    starts = np.append(0, np.cumsum(counts))
    entries = np.repeat(matrix.indptr[:-1][rows] - starts[:-1], counts) + np.arange(starts[-1])
    taken = matrix.data[entries], matrix.indices[entries], starts
    return Matrix(taken, (len(counts), matrix.shape[1]))
