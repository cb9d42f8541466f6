"""Levels that predict the response for certain, such as a level with no cases.

The likelihood is greatest where such a level's coefficient is infinite. There its rows are fitted
exactly and have no score, so the other coefficients are those of the fit without these rows.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints, Mask, distinct
from sqlsurvey.core.terms import Expression, Operand, Term, ValidRows
from sqlsurvey.statistics.models.coding import Coding
from sqlsurvey.statistics.models.design_matrix import Cells
from sqlsurvey.statistics.models.formula import Factor, ModelTerm


def outcome_counts(valid: ValidRows, y: Operand, outcomes: Sequence[float]) -> list[Term]:
    """Terms that count the rows, and then those that lack each outcome that can be certain."""
    others = (Expression("CASE WHEN {y} <> {one} THEN 1 END", y=y, one=one) for one in outcomes)
    return [valid.one, *(valid.also(other).one for other in others)]


class LevelSearch:
    """Finds the cells of such levels, and of such combinations of an interaction's levels."""

    def __init__(self, coding: Coding, cells: Cells, codes: Mapping[Factor, Ints]) -> None:
        self._coding, self._cells, self._codes = coding, cells, codes
        self._classes: dict[ModelTerm, Ints] = {}

    def certain_cells(self, counts: Sequence[Floats]) -> dict[ModelTerm, Mask]:
        """For each term that has any, the cells in its certain levels.

        `counts` has each cell's total of each of `outcome_counts`. Without one level's rows another
        level may be certain, so the search repeats. A domain in which no row would be left is
        wholly separated, and has no such cells.
        """
        left, *has_other = (count != 0 for count in counts)
        found: dict[ModelTerm, Mask] = {}
        while has_other and (more := next(filter(None, self._by_degree(left, has_other)), None)):
            for term, cells in more.items():
                found[term], left = cells | found.get(term, False), left & ~cells
        has_rows = np.isin(self._cells.domain, self._cells.domain[left]) if found else left
        return {term: cells & has_rows for term, cells in found.items() if (cells & has_rows).any()}

    def _by_degree(self, left: Mask, has_other: Sequence[Mask]) -> Iterator[dict[ModelTerm, Mask]]:
        """Main effects come first, so that a level is named, and not each of its combinations."""
        for _, terms in groupby(self._coding.saturated_terms, len):
            found = {}
            for term in terms:
                classes = self._classes_of(term)
                lacking = [np.bincount(classes, left & other)[classes] == 0 for other in has_other]
                if (cells := left & np.any(lacking, axis=0)).any():
                    found[term] = cells
            yield found

    def _classes_of(self, term: ModelTerm) -> Ints:
        """Each cell's place among the combinations of a domain and the term's levels."""
        if term not in self._classes:
            keys = [self._cells.domain, *(self._codes[factor] for factor in term)]
            self._classes[term] = distinct([key + 1 for key in keys], len(keys[0]))[1]
        return self._classes[term]

    def in_full_sample(self, counts: Sequence[Floats]) -> "CertainLevels":
        found, domain = self.certain_cells(counts), self._cells.domain
        dropped = any_cells(found, len(domain))
        names, outcomes = [], []
        for term, cells in found.items():
            levels = np.unique(np.column_stack([self._codes[f][cells] for f in term]), axis=0)
            names += [self._coding.name(term, dict(zip(term, one, strict=True))) for one in levels]
            _, firsts = np.unique(self._classes_of(term)[cells], return_index=True)
            for cell in np.flatnonzero(cells)[firsts]:
                own = {factor: int(self._codes[factor][cell]) for factor in term}
                outcomes.append((int(domain[cell]), own, float(counts[1][cell] > 0)))

        def at_levels(factor: Factor, cells: Mask) -> Mask:
            has = np.zeros((self._cells.domain_count, len(self._coding.categories[factor])), bool)
            has[domain[cells], self._codes[factor][cells]] = True
            return has

        present = {f: at_levels(f, (counts[0] > 0) & ~dropped) for f in self._codes}
        rows = np.bincount(domain[dropped], counts[0][dropped], self._cells.domain_count)
        return CertainLevels(
            self,
            dropped,
            names,
            outcomes,
            rows.astype(np.float64),
            present,
            {factor: at_levels(factor, dropped) & ~has for factor, has in present.items()},
        )


def any_cells(found: Mapping[ModelTerm, Mask], count: int) -> Mask:
    """The cells that are in a certain level of any term."""
    return np.asarray(np.any([np.zeros(count, bool), *found.values()], axis=0))


@dataclass(frozen=True)
class CertainLevels:
    """The levels whose rows have left the full sample's fit."""

    search: LevelSearch
    cells: Mask
    names: Sequence[str]
    """The levels' names, such as `race[Refused]`, or `race[Other]:sex[Male]`."""
    outcomes: Sequence[tuple[int, Mapping[Factor, int], float]]
    """Each such level's domain, its levels of the factors, and its one outcome."""
    rows: Floats
    """How many rows each domain has lost."""
    present: Mapping[Factor, Mask]
    """For each categorical factor, domains by levels: those that have rows in the fit."""
    emptied: Mapping[Factor, Mask]
    """Like `present`, but marks the levels that had rows, and have lost them all."""


def moved_references(coding: Coding, fits: Sequence[CertainLevels]) -> dict[Factor, int]:
    """The level that takes the place of each reference whose rows have left the fit.

    Domains and imputations share one reference, so that a term means the same in all of them. It
    is the level that most of them have, and of several the first from the old reference onwards.
    """
    moved = {}
    for factor in coding.contrasted_factors:
        old = coding.categories[factor].reference
        if any(fit.emptied[factor][:, old].any() for fit in fits):
            counts = np.sum([fit.present[factor].sum(axis=0) for fit in fits], axis=0)
            if further := int(np.argmax(np.roll(counts, -old))):
                moved[factor] = (old + further) % len(counts)
    return moved
