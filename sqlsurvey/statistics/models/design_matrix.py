"""The first pass of a model: its levels, its cells, and least squares on its design matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints, Mask, quotient
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.groups import Domains, Grouping, Groups
from sqlsurvey.core.terms import Expression, Operand, Parameter, ValidRows, product
from sqlsurvey.core.totals import Totals
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.errors import QueryError
from sqlsurvey.statistics.models.coding import Categories, Coding
from sqlsurvey.statistics.models.formula import Factor, Formula
from sqlsurvey.statistics.models.predictors import Part, Predictor, Predictors

MOST_CELLS = 2_000_000
MOST_NUMERIC_TERMS = 100
_LARGE_MEAN = 1e3
"""Numeric factors are centred if the square of a mean is this many times its variance."""


@dataclass(frozen=True)
class Cells:
    """The combinations of a domain and the categorical columns' levels."""

    grouping: Grouping
    example: Ints
    """One of each cell's groups."""
    domain: Ints
    domain_count: int

    @classmethod
    def of(cls, groups: Groups, domains: Grouping, columns: Sequence[Column]) -> "Cells":
        grouping = Domains(tuple(dict.fromkeys([*domains.keys, *columns])))
        members = groups.members(grouping)
        if members.shape[0] > MOST_CELLS:
            raise QueryError(
                f"The domains and the categorical predictors make {members.shape[0]:,} "
                f"combinations, and {MOST_CELLS:,} is the most. Merge some levels."
            )
        example = members.indices[members.indptr[:-1]] if members.nnz else np.zeros(0, np.int64)
        domain, count = domains.classify(groups)
        return cls(grouping, example, domain[example], count)


def find_levels(totals: Totals, valid: ValidRows, factor: Factor) -> tuple[Categories, Ints]:
    """A factor's levels among the model's rows, and each group's place among them or -1."""
    levels = totals.groups.levels(factor.column)
    present = np.unique(levels.codes[totals.groups.kept & (totals.scan.counts(valid) > 0)])
    categories = Categories.of(factor, levels.values.take(present), levels.labels.take(present))
    return categories, np.where(
        np.isin(levels.codes, present), np.searchsorted(present, levels.codes), -1
    )


def numeric_products(formula: Formula, categorical: Sequence[Factor]) -> list[Operand]:
    """The distinct products of numeric factors among a formula's terms."""
    terms = (
        [factor.column for factor in term if factor not in categorical] for term in formula.terms
    )
    found = list(dict.fromkeys([1, *map(multiplied, terms)]))
    if len(found) > MOST_NUMERIC_TERMS:
        raise QueryError(f"The model has more than {MOST_NUMERIC_TERMS} numeric terms, the most.")
    return found


def multiplied(operands: Sequence[Operand]) -> Operand:
    return reduce(product, operands) if operands else 1


def summed(operands: Sequence[Operand]) -> Operand | None:
    if not operands:
        return None
    return reduce(lambda a, b: Expression("{a} + {b}", a=a, b=b), operands)


@dataclass(frozen=True)
class DesignMatrix:
    """How a row's values give its columns."""

    formula: Formula
    coding: Coding
    domains: Grouping
    valid: ValidRows
    centers: Mapping[Factor, Floats]
    """The centre subtracted from each numeric factor in each domain. Empty if none is needed."""
    residuals: Floats | None = None
    """For each domain, the columns that are fitted in terms of the centred ones. A nearly collinear
    column gives way to its residual. None if no column does."""

    @property
    def replaced(self) -> Mask:
        """Domains by columns: those that have given way to their residuals."""
        assert self.residuals is not None
        return np.asarray((self.residuals != np.eye(self.coding.size)).any(axis=1))

    def to_given(self, domains: int) -> Floats:
        """For each domain, the matrix that turns the fitted coefficients into the user's."""
        uncentering = self.coding.uncentering(self.centers, domains)
        return uncentering if self.residuals is None else uncentering @ self.residuals

    def predictors(
        self, cells: Cells, codes: Mapping[Factor, Ints], values: Mapping[Column, Operand] = {}
    ) -> Predictors:
        """The matrix as one linear predictor.

        Args:
            codes: Each cell's level of each categorical factor. One with -1 is left out.
            values: What to use in place of some numeric factors and offsets.
        """
        parts = []
        for term in self.coding.terms:
            centered = bool(self.centers) and self.coding.can_center(term)
            numerics = [self._numeric(factor, values, centered) for factor in term.numerics]
            parts.append(Part(multiplied(numerics), term.column_of(codes, len(cells.domain))))
        offset = summed([values.get(column, column) for column in self.formula.offsets])
        domain = np.where(
            np.all([cells.domain >= 0, *(c >= 0 for c in codes.values())], 0), cells.domain, -1
        )
        size = self.coding.size
        plain = Predictors(
            cells.grouping, domain, cells.domain_count, size, self.valid, [Predictor(parts)]
        )
        if self.residuals is not None:
            parts = self._with_residuals(plain, self.residuals)
        return plain.with_predictors(size, [Predictor(parts, offset=offset)])

    def _with_residuals(self, plain: Predictors, residuals: Floats) -> list[Part]:
        replaced, domains = self.replaced, np.arange(plain.domain_count)
        parts = []
        for term, part in zip(self.coding.terms, plain.each[0].parts, strict=True):
            if not replaced[:, term.start : term.start + term.size].all():
                gone = replaced[plain.domain, part.coefficients]
                parts.append(Part(part.value, np.where(gone, -1, part.coefficients)))
        for columns in one_per_domain(replaced):
            [value] = plain.on_rows(residuals[domains, :, columns] * (columns >= 0)[:, None])
            parts.append(Part(value, columns[plain.domain]))
        return parts

    def centered_if_needed(self, totals: Totals, numerics: Sequence[Factor]) -> "DesignMatrix":
        """Centre the numeric factors if the squares of one have lost its spread."""
        weight, centers, needed = totals.sum(self.valid.one), {}, False
        for factor in numerics:
            first, second = (
                quotient(totals.sum(self.valid.term("x", value)), weight, 0)
                for value in (factor.column, product(factor.column, factor.column))
            )
            centers[factor] = first
            needed |= bool(np.any(first**2 > _LARGE_MEAN * (second - first**2)))
        return replace(self, centers=centers) if needed else self

    def _numeric(self, factor: Factor, values: Mapping[Column, Operand], centered: bool) -> Operand:
        value = values.get(factor.column, factor.column)
        if not centered:
            return value
        return Expression(
            "{x} - {mean}", x=value, mean=Parameter("mean", self.domains, self.centers[factor])
        )


def one_per_domain(chosen: Mask) -> list[Ints]:
    """Each domain's first chosen column, or -1, then its second, and so on.

    Domains share no rows, so one operand serves a different column in each.
    """
    order, counts = np.argsort(~chosen, axis=1, kind="stable"), chosen.sum(axis=1)
    return [np.where(place < counts, order[:, place], -1) for place in range(counts.max())]


async def least_squares_sums(
    sample: DomainSample, design: Predictors, responses: Sequence[Operand], earlier: Totals
) -> tuple[Floats, list[Floats]]:
    """Σ w·x·xᵀ and Σ w·x·y for some responses y. They take a pass unless `earlier` has them."""
    products = design.information_terms({(0, 0): 1})
    crossed = [design.gradient_terms([y]) for y in responses]
    terms, totals = [*products.values(), *(term for one in crossed for term in one)], earlier
    if not all(map(earlier.scan.has, terms)):
        totals = await sample.totals(without_scores=terms)
    return design.information(totals, products), [design.gradient(totals, one) for one in crossed]
