"""Levels whose rows lie in one unit, so that the design can't show their coefficients' errors.

A level's residuals add up to 0. If one unit holds them all, that unit's total is 0 too, and the
variance lacks the level's own error.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import Ints, Mask, distinct
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import SampleSize
from sqlsurvey.core.passes import together
from sqlsurvey.core.scores import Matrix
from sqlsurvey.statistics.models.coding import CodedTerm, Coding
from sqlsurvey.statistics.models.formula import Factor


@dataclass(frozen=True)
class LoneLevels:
    columns: Mask
    """Domains by the design matrix's columns: those that compare such a level with another."""
    levels: Mapping[Factor, Mask]
    """For each factor, domains by levels: those that are lone, or in a lone combination."""


async def lone_levels(
    sample: DomainSample,
    coding: Coding,
    domain: Ints,
    domain_count: int,
    codes: Mapping[Factor, Ints],
    size: SampleSize,
) -> LoneLevels:
    """`domain`, `codes` and `size` are each cell's."""
    found = LoneLevels(
        np.zeros((domain_count, coding.size), bool),
        {factor: np.zeros((domain_count, len(c)), bool) for factor, c in coding.categories.items()},
    )
    cells = np.flatnonzero((domain >= 0) & (size.n > 0))

    async def search(term: CodedTerm) -> None:
        keys = [domain[cells], *(codes[factor][cells] for factor in term.levels)]
        firsts, classes = distinct(keys, len(cells))
        members = Matrix((np.ones(len(cells)), (classes, cells)), (len(firsts), len(domain)))
        for cell in cells[firsts[await sample.hides_error(size.combined(members))]]:
            levels = {factor: int(codes[factor][cell]) for factor in term.levels}
            if columns := coding.columns_giving(term, levels):
                found.columns[domain[cell], columns] = True
                for factor, level in levels.items():
                    found.levels[factor][domain[cell], level] = True

    await together(search(term) for term in coding.terms if term.levels)
    return found
