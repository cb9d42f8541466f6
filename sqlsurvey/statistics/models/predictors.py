"""A model's linear predictors: as SQL on the rows, and as sums spread over its coefficients."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints, sorted_once
from sqlsurvey.core.changed_data import require_unchanged
from sqlsurvey.core.groups import Grouping, Groups, Key
from sqlsurvey.core.replicate_terms import LinearPredictor
from sqlsurvey.core.scores import Matrix, Scores
from sqlsurvey.core.terms import (
    EVERY_ROW,
    Intermediate,
    Operand,
    Parameter,
    Term,
    ValidRows,
    product,
    total_of,
)
from sqlsurvey.core.totals import Totals

Curvature = Mapping[tuple[int, int], Operand]
"""A symmetric matrix on each row, with a row for each linear predictor. It lists one triangle."""
FULL_SAMPLE = EVERY_ROW.one
"""A weight is given as the term that totals it, which also says under which replicates."""


@dataclass(frozen=True)
class Part:
    """One addend of a linear predictor: `sign` × a coefficient × `value`."""

    value: Operand
    coefficients: Ints
    """Which of its domain's coefficients each cell takes, or -1 for none."""
    sign: int = 1


@dataclass(frozen=True)
class Predictor:
    """η = the parts + `constants` + `offset`."""

    parts: Sequence[Part]
    constants: Floats | None = None
    """A number for each cell."""
    offset: Operand | None = None


@dataclass(frozen=True, eq=False)
class _ByCoefficient:
    """A grouping that merges the cells that take the same coefficient."""

    cells: Grouping
    classes: Ints
    count: int
    whole_sample: bool = False

    @property
    def keys(self) -> tuple[Key, ...]:
        return self.cells.keys

    def classify(self, groups: Groups) -> tuple[Ints, int]:
        cells, count = self.cells.classify(groups)
        require_unchanged(count == len(self.classes))
        return np.append(self.classes, -1)[cells], self.count


@dataclass(frozen=True)
class Predictors:
    """The linear predictors of every domain's model. Coefficients are domains by `size`."""

    cells: Grouping
    domain: Ints
    """Each cell's domain, or -1 if none of its rows can be in the model."""
    domain_count: int
    size: int
    valid: ValidRows
    each: Sequence[Predictor]

    def on_rows(self, coefficients: Floats) -> list[Operand]:
        """Each linear predictor. The coefficients may have a first axis of replicates."""
        by_replicate = coefficients.reshape(-1, self.domain_count * self.size)
        slopes = (self._spread @ by_replicate.T).reshape(len(self._values), -1, len(by_replicate))
        found: list[Operand] = []
        for number, predictor in enumerate(self.each):
            pairs = zip(self._values, slopes, strict=True)
            ours = {value: row for (n, value), row in pairs if n == number}
            if predictor.constants is not None:
                ours[1] = ours.get(1, 0 * slopes[0]) + predictor.constants[:, None]
            addends: list[Operand]
            if coefficients.ndim == 3:
                each = np.where(self.domain[:, None] >= 0, np.array([*ours.values()]).T, np.nan)
                addends = [LinearPredictor(list(ours), self.cell_number, each)]
            else:
                addends = [product(self.for_cells("beta", x[:, 0]), v) for v, x in ours.items()]
                # This makes η NULL on the rows that are not valid, with no CASE.
                addends.append(Intermediate(0, self.valid, "zero"))
            addends += [] if predictor.offset is None else [predictor.offset]
            found.append(Intermediate(total_of(addends), self.valid, "eta"))
        return found

    @cached_property
    def cell_number(self) -> Operand:
        if not self.cells.keys:
            return 0
        return Parameter("cell", self.cells, np.arange(len(self.domain), dtype=float))

    def for_cells(self, name: str, values: Floats) -> Operand:
        """A number for each cell as an operand. One that is the same for all needs no join."""
        used = values[self.domain >= 0]
        if len(used) and (used == used[0]).all():
            return float(used[0])
        return Parameter(name, self.cells, np.where(self.domain >= 0, values, np.nan))

    def gradient_terms(self, slopes: Sequence[Operand], weight: Term = FULL_SAMPLE) -> list[Term]:
        """Terms for Σ w·(∂f/∂η)·x, given some function's slope on each predictor."""
        return [self._term("u", slopes[n], [value], weight) for n, value in self._values]

    def gradient(self, totals: Totals, terms: Sequence[Term]) -> Floats:
        """Σ w·(∂f/∂η)·x by domain and coefficient. Any replicates are the first axis."""
        return self.to_coefficients(np.concatenate([self._sums(totals, term) for term in terms]))

    def to_coefficients(self, sums: Floats) -> Floats:
        """Spread each gradient term's sum in each cell, laid end to end, over the coefficients."""
        found = np.asarray(self._spread.T @ sums).T
        return found.reshape(*sums.shape[1:], self.domain_count, self.size)

    def information_terms(
        self, curvature: Curvature, weight: Term = FULL_SAMPLE
    ) -> dict[tuple[int, int], Term]:
        """Terms for Σ w·curvature·x·xᵀ."""
        order = {value: n for n, value in enumerate(dict.fromkeys(v for _, v in self._values))}
        terms = {}
        for i, j in combinations_with_replacement(range(len(self._values)), 2):
            (first, a), (second, b) = self._values[i], self._values[j]
            if (first, second) in curvature:
                values = sorted((a, b), key=order.__getitem__)
                terms[i, j] = self._term("a", curvature[first, second], values, weight)
        return terms

    def information(self, totals: Totals, terms: Mapping[tuple[int, int], Term]) -> Floats:
        """Σ w·curvature·x·xᵀ for each domain. Any replicates are the first axis."""
        sums = np.array([self._sums(totals, term) for term in terms.values()])
        return self.to_matrices(list(terms), sums)

    def to_matrices(self, of_values: Sequence[tuple[int, int]], sums: Floats) -> Floats:
        """Spread each information term's sum in each cell over the pairs of coefficients."""
        count, cells, pairs = len(self.domain), np.arange(len(self.domain)), np.array(of_values)
        shape = (*sums.shape[2:], self.domain_count, self.size, self.size)
        sums[pairs[:, 0] == pairs[:, 1]] /= 2  # The triangle is added to its transpose.
        # Each replicate is a block on the diagonal of one sparse product.
        copies, height = math.prod(sums.shape[2:]), self._spread.shape[0]
        spread = sparse.kron(sparse.eye_array(copies), self._spread, "csr")
        places = (pairs.T[:, :, None] * count + cells)[..., None] + height * np.arange(copies)
        by_cell = Matrix((sums.ravel(), tuple(places.reshape(2, -1))), (height * copies,) * 2)
        found = (spread.T @ by_cell @ spread).tocoo()
        matrices = np.zeros((copies * self.domain_count, self.size, self.size))
        matrices[found.row // self.size, found.row % self.size, found.col % self.size] = found.data
        return np.asarray(matrices + matrices.swapaxes(1, 2)).reshape(shape)

    def scores(self, totals: Totals, terms: Sequence[Term]) -> Scores:
        """The scores of `gradient`, for every domain's coefficients laid end to end."""
        size = self.domain_count * self.size
        by_value, scores = dict(zip(self._values, terms, strict=True)), Scores(size)
        for number, predictor in enumerate(self.each):
            for part in predictor.parts:
                places = self._places(part)
                taken = sorted_once(places[places >= 0])
                classes = np.where(places >= 0, np.searchsorted(taken, places), -1)
                sums = totals.by(_ByCoefficient(self.cells, classes, len(taken)))
                entries = np.full(len(taken), float(part.sign)), (taken, np.arange(len(taken)))
                ours = sums.scores(by_value[number, part.value])
                scores += ours.combined(Matrix(entries, (size, len(taken))))
        return scores

    def columns_of(self, cells: Ints) -> sparse.coo_array:
        """For each gradient term in each of some cells, laid end to end, its coefficients."""
        rows = np.arange(len(self._values))[:, None] * len(self.domain) + cells
        return self._spread[rows.ravel()].tocoo()

    def with_predictors(self, size: int, each: Sequence[Predictor]) -> "Predictors":
        return replace(self, size=size, each=each)

    @cached_property
    def _values(self) -> list[tuple[int, Operand]]:
        """Each predictor's number with each distinct value among its parts."""
        pairs = ((n, part.value) for n, one in enumerate(self.each) for part in one.parts)
        return list(dict.fromkeys(pairs))

    @cached_property
    def _spread(self) -> Matrix:
        """Maps each pair of `_values` in each cell (rows) to the domains' coefficients."""
        count, rows, columns, signs = len(self.domain), [], [], []
        for number, predictor in enumerate(self.each):
            for part in predictor.parts:
                cells = np.flatnonzero((places := self._places(part)) >= 0)
                rows.append(self._values.index((number, part.value)) * count + cells)
                columns.append(places[cells])
                signs.append(np.full(len(cells), float(part.sign)))
        entries = np.concatenate(signs), (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array(entries, (len(self._values) * count, self.domain_count * self.size))

    def _places(self, part: Part) -> Ints:
        has_one = (self.domain >= 0) & (part.coefficients >= 0)
        return np.where(has_one, self.domain * self.size + part.coefficients, -1)

    def _term(self, name: str, factor: Operand, values: Sequence[Operand], weight: Term) -> Term:
        """The term for Σ w·factor·values, where only the factor depends on the coefficients."""
        value = reduce(product, values, factor)
        return Term(value, self.valid, weight.weight, name, weight.replicates)

    def _sums(self, totals: Totals, term: Term) -> Floats:
        sums = totals.by(self.cells).sum(term)
        require_unchanged(len(sums) == len(self.domain))
        return sums
