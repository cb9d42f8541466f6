"""The small table that the rows are reduced to, and how its groups add up to domains.

A group is the finest class of rows in a call: one combination of the `by` columns, of being in
the subpopulation or not, and of any column that a statistic splits by.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.rows.columns import Column
from sqlsurvey.statistics.terms import Term, Variable


@dataclass(frozen=True, eq=False)
class Fold:
    """Which groups add up to which outputs, as a list of distinct (output, group) entries."""

    outputs: Ints
    groups: Ints
    shape: tuple[int, int]
    """How many outputs and groups there are."""

    @property
    def size(self) -> int:
        return self.shape[0]

    @cached_property
    def one_to_one(self) -> bool:
        """Whether no output has several groups."""
        return bool(np.bincount(self.outputs).max(initial=0) <= 1)

    def matrix(self, entries: Floats) -> sparse.csr_array:
        """Outputs by groups, with a number for each entry."""
        return sparse.csr_array((entries, (self.outputs, self.groups)), shape=self.shape)

    def add(self, entries: Floats) -> Floats:
        """Each output's sum of a number for each entry."""
        return np.bincount(self.outputs, entries, self.size).astype(np.float64)

    def sum(self, per_group: Floats) -> Floats:
        """Each output's sum of a number, or a row of numbers, for each group."""
        if per_group.ndim == 1:
            return self.add(per_group[self.groups])
        return np.asarray(self._ones @ per_group)

    @cached_property
    def _ones(self) -> sparse.csr_array:
        return self.matrix(np.ones(len(self.groups)))


@dataclass(frozen=True)
class Levels:
    """The values that a column takes in the groups."""

    values: pa.Array
    """Each once, in order. Missing is not among them."""
    labels: pa.Array
    """The same, as they are shown."""
    codes: Ints
    """Each group's position in `values`, or -1."""


@dataclass(frozen=True)
class Totals:
    """Weighted totals for each group."""

    domains: Fold
    keys: pa.Table
    """One row for each domain: its `by` values, as they are shown."""
    key_values: list[pa.Array]
    """The same, with no labels."""
    levels: dict[Column, Levels]
    counts: dict[Variable, Floats]
    """Valid rows with a positive weight."""
    sums: dict[Term, Floats]
    """Groups by weights: the full sample's weight, then each replicate's."""
    products: dict[tuple[Term, Term], Floats]
    """Weighted sums of the products of a variable's value and base."""
    pivots: dict[Variable, Floats] = field(default_factory=dict)
    """Where these are given, `sums` and `products` are of value − pivot × denominator."""

    def of(self, term: Term) -> Floats:
        """A term's true sums, with any pivot added back."""
        variable = term.variable
        if term.part != "value" or variable not in self.pivots:
            return self.sums[term]
        pivots = self.pivots[variable][:, None]
        if self.sums[term].shape[1] > 1:
            # Replicates' estimates will be subtracted, which takes digits beyond the pivot's.
            pivots = pivots.astype(np.longdouble)
        return self.sums[term] + pivots * self.sums[variable.denominator]

    def weight(self, variable: Variable) -> Floats:
        """The full-sample weight of each group's valid rows."""
        return self.sums[Term(variable, "one")][:, 0]
