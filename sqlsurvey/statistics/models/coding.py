"""The columns of a model's design matrix, coded as R codes them."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.basics.matching import labelled_positions, python_values, spelling
from sqlsurvey.errors import QueryError, listing
from sqlsurvey.statistics.models.formula import Factor, Formula, ModelTerm

MOST_COLUMNS = 1_000

_Column = tuple[ModelTerm, frozenset[tuple[Factor, int]]]
"""A product of numeric factors, on the rows that have certain levels of categorical ones."""


@dataclass(frozen=True)
class Categories:
    """The levels that a categorical factor has among the model's rows."""

    values: pa.Array
    labels: pa.Array
    reference: int

    @classmethod
    def of(cls, factor: Factor, values: pa.Array, labels: pa.Array) -> "Categories":
        first = cls(values, labels, 0)
        if factor.reference is None:
            return first
        [place] = labelled_positions([factor.reference], labels, values)
        if place < 0:
            raise QueryError(
                f"ref={factor.reference} is not a level of {factor.column.name} among the model's "
                f"rows. Its levels are {listing(first.names)}."
            )
        return cls(values, labels, place)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def names(self) -> list[str]:
        return [spelling(label) for label in python_values(self.labels)]

    @property
    def others(self) -> list[int]:
        """The levels other than the reference."""
        return [level for level in range(len(self)) if level != self.reference]


@dataclass(frozen=True)
class CodedTerm:
    """One term's columns. A row is nonzero in at most one, by the product of `numerics`."""

    factors: ModelTerm
    numerics: ModelTerm
    levels: Mapping[Factor, Sequence[int]]
    """For each categorical factor, the levels that have a column."""
    start: int

    @property
    def size(self) -> int:
        return math.prod(map(len, self.levels.values()))

    def combinations(self) -> list[dict[Factor, int]]:
        """Each column's levels. The first factor's vary fastest."""
        every = product(*reversed(list(self.levels.values())))
        return [dict(zip(reversed(list(self.levels)), levels, strict=True)) for levels in every]

    def column_of(self, codes: Mapping[Factor, Ints], count: int) -> Ints:
        """Which column each of `count` cells has, given their levels, or -1."""
        found, has_one, stride = np.full(count, self.start), np.ones(count, bool), 1
        for factor, levels in self.levels.items():
            has_one &= np.isin(codes[factor], levels)
            found += stride * np.searchsorted(levels, codes[factor])
            stride *= len(levels)
        return np.where(has_one, found, -1)


class Coding:
    """Treatment contrasts, with every level where the term without that factor is absent."""

    def __init__(self, formula: Formula, categories: Mapping[Factor, Categories]) -> None:
        self.categories = categories
        self.terms: list[CodedTerm] = []
        self.size = 0
        lacks_constant = () not in formula.terms
        for place, term in enumerate(formula.terms):
            levels: dict[Factor, Sequence[int]] = {}
            for factor in (factor for factor in term if factor in categories):
                rest = set(term) - {factor}
                has_rest = not rest or any(rest <= set(other) for other in formula.terms[:place])
                every = range(len(categories[factor]))
                levels[factor] = (
                    categories[factor].others if has_rest and not lacks_constant else every
                )
                lacks_constant = False  # Only the first categorical factor replaces the intercept.
            numerics = tuple(factor for factor in term if factor not in categories)
            self.terms.append(CodedTerm(term, numerics, levels, self.size))
            self.size += self.terms[-1].size
        require_few_coefficients(self.size)
        self.columns = [(term, levels) for term in self.terms for levels in term.combinations()]
        self._places = {
            (t.numerics, frozenset(c.items())): n for n, (t, c) in enumerate(self.columns)
        }

    @cached_property
    def names(self) -> list[str]:
        """Each column's name, such as `Intercept`, `age` or `age:race[2]`."""
        return [self.name(term.factors, levels) for term, levels in self.columns]

    def name(self, factors: ModelTerm, levels: Mapping[Factor, int]) -> str:
        parts = (
            f.column.name + (f"[{self.categories[f].names[levels[f]]}]" if f in levels else "")
            for f in factors
        )
        return ":".join(parts) or "Intercept"

    @cached_property
    def contrasted_factors(self) -> list[Factor]:
        """The categorical factors whose reference level some term leaves out."""
        return list(dict.fromkeys(f for term in self.terms for f in self._contrasted(term)))

    @cached_property
    def saturated_terms(self) -> list[ModelTerm]:
        """The categorical terms in which the model can move any combination of levels alone."""
        found: list[ModelTerm] = []
        for term in (term for term in self.terms if not term.numerics):
            rests = (set(term.factors) - {factor} for factor in self._contrasted(term))
            if all(any(rest <= set(other) for other in found) for rest in rests):
                found.append(term.factors)
        return [factors for factors in found if factors]

    def _contrasted(self, term: CodedTerm) -> list[Factor]:
        return [f for f, levels in term.levels.items() if len(levels) < len(self.categories[f])]

    def can_center(self, term: CodedTerm) -> bool:
        """True if centring a term's numeric factors leaves the fitted model unchanged."""
        return len(term.numerics) <= 4 and all(
            self._in_columns((lower, frozenset(levels.items()))) is not None
            for lower in _proper_subsets(term.numerics)
            for levels in term.combinations()
        )

    def uncentering(self, centers: Mapping[Factor, Floats], domains: int) -> Floats:
        """For each domain, the matrix that turns centred coefficients into the user's."""
        matrices = np.tile(np.eye(self.size), (domains, 1, 1))
        for term in filter(self.can_center, self.terms if centers else ()):
            for lower in _proper_subsets(term.numerics):
                shift = math.prod(
                    -centers[factor] for factor in term.numerics if factor not in lower
                )
                for column, levels in enumerate(term.combinations(), term.start):
                    for row, amount in (
                        self._in_columns((lower, frozenset(levels.items()))) or {}
                    ).items():
                        matrices[:, row, column] += amount * shift
        return matrices

    def columns_giving(self, term: CodedTerm, levels: Mapping[Factor, int]) -> list[int]:
        """The columns that add up to a term on just the rows at some levels, if any do."""
        found = self._in_columns((term.numerics, frozenset(levels.items()))) or Counter()
        return [column for column, amount in found.items() if amount]

    def _in_columns(self, wanted: _Column) -> Counter[int] | None:
        """How to add up columns of the model to get another, or None if that can't be done."""
        if wanted in self._places:
            return Counter({self._places[wanted]: 1})
        numerics, levels = wanted
        parts: list[tuple[int, _Column]] = []
        for factor, level in levels:
            # The reference's rows are all the rows, less those of the other levels.
            if level == self.categories[factor].reference:
                rest = levels - {(factor, level)}
                others = (rest | {(factor, other)} for other in self.categories[factor].others)
                parts = [(1, (numerics, rest)), *((-1, (numerics, other)) for other in others)]
        if not levels:
            # All the rows are those of every level of one factor.
            for term in self.terms:
                if term.numerics == numerics and term.size == math.prod(
                    len(self.categories[factor]) for factor in term.levels
                ):
                    return Counter(range(term.start, term.start + term.size))
        found: Counter[int] = Counter()
        for sign, part in parts:
            if (columns := self._in_columns(part)) is None:
                return None
            found.update({column: sign * amount for column, amount in columns.items()})
        return found if parts else None


def require_few_coefficients(count: int) -> None:
    if count > MOST_COLUMNS:
        raise QueryError(
            f"The model has {count:,} coefficients, and {MOST_COLUMNS:,} is the most. Merge "
            "levels, or check that no numeric column is stored as text, has labels on most values "
            "or is written in C(). I(x + 0) takes a column with labels as a number."
        )


def _proper_subsets(factors: ModelTerm) -> list[ModelTerm]:
    return [lower for size in range(len(factors)) for lower in combinations(factors, size)]
