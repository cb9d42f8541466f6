"""Operands that differ from one replicate to the next, each standing for all the replicates.

An `Expression` of these varies too. So a replicate weight, or a model's score under each
replicate's coefficients, is one small formula however many replicates there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.core.terms import Expression, Intermediate, Operand, Writer, product, total_of


@dataclass(frozen=True)
class GivenReplicate:
    """The replicate weights that the source holds, times any multiplier."""

    def sql(self, writer: Writer) -> str:
        return writer.replicated(self)


@dataclass(frozen=True, eq=False)
class ByReplicate:
    """A number for each replicate and each class of rows. NaN is NULL."""

    name: str
    classes: Operand
    """The number of a row's class, from 0."""
    values: NDArray[Any]
    """Replicates by classes: every replicate, or just those that the term is totalled under."""
    otherwise: float = np.nan
    """The number for a row that has no class."""

    def under(self, replicates: Sequence[int]) -> NDArray[Any]:
        """The values of the replicates that a term is totalled under."""
        is_chosen = len(self.values) == len(replicates)
        return self.values if is_chosen else self.values[list(replicates)]

    def sql(self, writer: Writer) -> str:
        return writer.replicated(self)


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """Σ coefficient × value, with coefficients for each replicate and each class of rows."""

    values: Sequence[Operand]
    classes: Operand
    coefficients: Floats
    """Replicates by classes by values."""

    @cached_property
    def parts(self) -> list[ByReplicate]:
        """Each value's coefficients."""
        return [
            ByReplicate("beta", self.classes, one) for one in self.coefficients.transpose(2, 0, 1)
        ]

    def sql(self, writer: Writer) -> str:
        return writer.sql(total_of(list(map(product, self.parts, self.values))))


@dataclass(frozen=True)
class ReplicateWeights:
    """A row's weight in each replicate, at some point in the chain of weighting steps."""

    weight: Operand
    base_factor: Operand
    """How often resampling took the row."""


def varies(operand: Operand) -> bool:
    """True if an operand differs between the replicates."""
    if isinstance(operand, Expression):
        return any(varies(inner) for _, inner in operand.operands)
    if isinstance(operand, Intermediate):
        return varies(operand.value)
    return isinstance(operand, GivenReplicate | ByReplicate | LinearPredictor)
