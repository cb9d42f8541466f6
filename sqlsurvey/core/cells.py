"""Decide what one scan adds up, and hold what it found.

A scan reduces the rows to cells. A cell is one sampled unit's rows in one group. Where the units
are themselves rows, it is one stratum's rows in one group, and also keeps their covariances.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.core.group_keys import GroupKeys
from sqlsurvey.core.groups import Groups, Key
from sqlsurvey.core.term_sql import TermWriter
from sqlsurvey.core.terms import EVERY_ROW, Term, ValidRows


@dataclass(frozen=True)
class Request:
    """What one pass over the rows is asked for."""

    terms: tuple[Term, ...] = ()
    """Terms to total under the weight and every replicate, ready to be part of a score."""
    plain: tuple[Term, ...] = ()
    """Terms to total under their own weight alone. With no others, the scan ignores the units."""
    keys: tuple[Key, ...] = ()
    together: tuple[tuple[Term, ...], ...] = ()
    """Sets of terms that will meet in a score, and so need their covariances within cells."""
    finished: bool = False
    """True if the terms are finished scores, read again because rounding spoiled their variance.
    Weighting steps then add nothing, and covariances are taken about a running mean."""
    by_unit: bool = False
    """True if the cells must keep the sampled units apart, even where no variance needs that."""

    @classmethod
    def merged(cls, requests: Sequence["Request"]) -> "Request":
        """One request for all that several with the same keys ask."""
        return cls(
            tuple(dict.fromkeys(term for request in requests for term in request.terms)),
            tuple(dict.fromkeys(term for request in requests for term in request.plain)),
            requests[0].keys,
            tuple(dict.fromkeys(met for request in requests for met in request.together)),
            requests[0].finished,
            any(request.by_unit for request in requests),
        )

    @property
    def every_term(self) -> list[Term]:
        """All the terms, and those that count their valid rows."""
        terms = [*self.terms, *self.plain]
        return list(dict.fromkeys([EVERY_ROW.one, *(term.valid.one for term in terms), *terms]))


class CellColumns:
    """The named aggregates of `core/scan/cells.sql`."""

    def __init__(self, writer: TermWriter, request: Request) -> None:
        self.aggregates: dict[str, str] = {}
        """Each column's SQL, by its name."""
        self.counts: dict[ValidRows, str] = {}
        """The column that counts a cell's valid rows."""
        self.totals: dict[Term, str] = {}
        """The column that holds a cell's weighted total of a term."""
        self.products: dict[tuple[str, str], str] = {}
        """For two of those columns, the column that holds the weighted terms' sum of products."""
        self.zero_products: set[str] = set()
        """Those of the products that need no column, since their terms share no row."""
        self.centered = request.finished
        """True if those products are taken about the cell's means."""
        self.patterns: dict[Term, str | None] = {}
        self.replicated: dict[Term, str] = {}
        self._writer = writer
        self._request = request
        self._summands: dict[str, str] = {}
        for term in request.every_term:
            self._add_total(term)
        uses = Counter(writer.column(term) for term in self.totals)
        writer.much_used |= {column for column, count in uses.items() if column and count > 4}

    def add_products(self) -> None:
        """Keep the covariances within each cell, for a last stage whose units are rows."""
        valid = {column: term.valid for term, column in self.totals.items()}
        for a, b in self.pairs(self._request.together):
            name = self.products[a, b] = f"product_{len(self.products) + 1}"
            if not self.centered and valid[a].excludes(valid[b]):
                self.zero_products.add(name)
                continue
            x, y = self._summands[a], self._summands[b]
            centered = f"count(*) * covar_pop(coalesce({x}, 0), coalesce({y}, 0))"
            self.aggregates[name] = centered if self.centered else f"sum(({x}) * ({y}))"

    def add_replicates(self, replicates: Sequence[str]) -> None:
        """Total the terms under each replicate.

        Rows that are valid for the same terms share a cell. So one sum of each replicate's
        weights serves every count, and `patterns` has the key that says if a cell is in it.
        """
        for term in self._request.terms:
            if term.value == 1:
                self.patterns[term] = self._writer.condition(term.valid)
            else:
                self.replicated[term] = self._writer.column(term) or ""
        self._writer.much_used |= {*self.replicated.values()}
        for replicate in replicates:
            self.aggregates[f"{replicate}_weight"] = f"sum({replicate})"
            for column in self.replicated.values():
                self.aggregates[f"{replicate}_{column}"] = f"sum({replicate} * {column})"
        present = " AND ".join(f"{replicate} IS NOT NULL" for replicate in replicates)
        self.aggregates["complete_rows"] = f"count(CASE WHEN {present} THEN 1 END)"

    def pairs(self, together: Iterable[Sequence[Term]]) -> list[tuple[str, str]]:
        """The pairs of totals that meet in a score, each once."""
        columns = (sorted({self.totals[term] for term in terms}) for terms in together)
        pairs = (pair for met in columns for pair in combinations_with_replacement(met, 2))
        return list(dict.fromkeys(pairs))

    def _add_total(self, term: Term) -> None:
        weight, column = self._writer.sql(term.weight), self._writer.column(term)
        summand = f"{weight} * {column}" if column else weight
        name = f"total_{column or 'weight'}"
        if self._summands.get(name, summand) != summand:
            name += "_by_" + re.sub(r"\W+", "_", weight)
        self._summands[name] = summand
        self.totals[term], self.aggregates[name] = name, f"sum({summand})"
        condition, self.counts[term.valid] = self._writer.condition(term.valid), "n_rows"
        if tests := [*filter(None, [condition]), *self._writer.weights.still_in]:
            name = self.counts[term.valid] = f"n_{condition or 'still_in'}"
            # In a large table of cells, `count` is quicker than `count_if`.
            needed = tests == [condition] and self._writer.deciding_input(term.valid)
            self.aggregates[name] = (
                f"count({needed})" if needed else f"count_if({' AND '.join(tests)})"
            )


@dataclass(frozen=True, eq=False)
class Scan:
    """What one scan found: its cells in the engine, and each group's totals in Python."""

    request: Request
    columns: CellColumns
    cells_table: str
    groups: Groups
    group_keys: GroupKeys
    replicates: Mapping[Term, Floats] = field(default_factory=dict)

    def sums(self, term: Term) -> Floats:
        """Each group's weighted total of a term."""
        return _finite(self.groups.numbers(self.columns.totals[term]))

    def replicate_sums(self, term: Term) -> Floats:
        """Groups by replicates. It has no columns if the design has no replicates."""
        return (
            _finite(self.replicates[term]) if self.replicates else np.zeros((self.groups.count, 0))
        )

    def counts(self, valid: ValidRows) -> Floats:
        """Each group's number of valid rows with a positive weight."""
        return self.groups.numbers(self.columns.counts[valid])


def _finite(sums: Floats) -> Floats:
    """Infinite values are allowed outside the subpopulation, where no estimate uses them."""
    return np.where(np.isfinite(sums), sums, 0)
