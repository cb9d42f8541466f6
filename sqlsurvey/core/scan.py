"""The request for a scan, and the totals that the scan found.

A scan reduces the rows to cells. A cell is one sampled unit's rows in one group. Where the units
are themselves rows, a cell is one stratum's rows in one group, and also keeps their covariances.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.core.groups import Groups, Key
from sqlsurvey.core.terms import EVERY_ROW, Term, ValidRows
from sqlsurvey.data.rows.query import Rows


@dataclass(frozen=True)
class Request:
    """The totals that one pass over the rows is asked for."""

    terms: tuple[Term, ...] = ()
    """Terms to total under the weight and every replicate, ready to be part of a score."""
    without_scores: tuple[Term, ...] = ()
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
        """One request in place of several that have the same keys."""
        return cls(
            tuple(dict.fromkeys(term for request in requests for term in request.terms)),
            tuple(dict.fromkeys(term for request in requests for term in request.without_scores)),
            requests[0].keys,
            tuple(dict.fromkeys(met for request in requests for met in request.together)),
            requests[0].finished,
            any(request.by_unit for request in requests),
        )

    @property
    def every_term(self) -> list[Term]:
        """All the terms, and those that count their valid rows."""
        terms = [*self.terms, *self.without_scores]
        return list(dict.fromkeys([EVERY_ROW.one, *(term.valid.one for term in terms), *terms]))


@dataclass
class CellColumns:
    """The names of the columns in a scan's table of cells."""

    centered: bool
    """True if the sums of products are taken about the cell's means."""
    counts: dict[ValidRows, str] = field(default_factory=dict)
    """The column that counts a cell's valid rows."""
    totals: dict[Term, str] = field(default_factory=dict)
    """The column that holds a cell's weighted total of a term."""
    products: dict[tuple[str, str], str] = field(default_factory=dict)
    """For two of those columns, the column that holds the weighted terms' sum of products."""
    zero_products: set[str] = field(default_factory=set)
    """The products that need no column, since their two terms share no row."""

    def pairs(self, together: Iterable[Sequence[Term]]) -> list[tuple[str, str]]:
        """The pairs of totals that meet in a score, each once."""
        columns = (sorted({self.totals[term] for term in terms}) for terms in together)
        pairs = (pair for met in columns for pair in combinations_with_replacement(met, 2))
        return list(dict.fromkeys(pairs))


_SIMPLE_TYPES = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_string)


def are_numbers_or_text(rows: Rows, aliases: Sequence[str]) -> bool:
    """False if any of a query's keys is of another kind, such as a date or a decimal."""
    kinds = {rows.inputs[alias].kind for alias in aliases if alias in rows.inputs}
    return kinds <= {"integer", "float", "boolean", "text"}


class GroupKeys:
    """The keys of a scan's groups.

    Numbers and text go back to the engine as they came, which saves the engine a table and a join.
    Other types might not compare equal after that trip, so the engine numbers those groups again.
    """

    def __init__(
        self, rows: Rows, found: pa.Table, aliases: Sequence[str], stage: Callable[[], str]
    ) -> None:
        """`found` has the groups in order, and `stage` makes their table in the engine."""
        self._session, self._stage = rows.session, stage
        self._found = found.select([*aliases, "group_id"])
        self.are_simple = are_numbers_or_text(rows, aliases) and all(
            any(test(type_) for test in _SIMPLE_TYPES) for type_ in self._found.schema.types
        )

    @cached_property
    def table(self) -> str:
        """The name of a table with each group's keys and its `group_id`."""
        return self._session.put("groups", self._found) if self.are_simple else self._stage()

    def of(self, groups: Ints) -> dict[str, pa.ChunkedArray]:
        """Columns that name some groups: `group_id`, and the keys too if their types are simple."""
        taken = (self._found if self.are_simple else self._found.select(["group_id"])).take(groups)
        return dict(zip(taken.column_names, taken.columns, strict=True))


@dataclass(frozen=True, eq=False)
class Scan:
    """A scan that has run: its cells in the engine, and each group's totals in Python."""

    request: Request
    columns: CellColumns
    cells_table: str
    groups: Groups
    group_keys: GroupKeys
    replicates: dict[Term, Floats] = field(default_factory=dict)
    """The request's `terms` under the replicates, as groups by replicates."""
    matrix_sums: Mapping[Term, Floats] = field(default_factory=dict)
    """Each group's totals of the `without_scores` terms that were summed as a matrix product."""

    @cached_property
    def scored(self) -> frozenset[Term]:
        """The terms whose totals are ready to be part of a score."""
        return frozenset(self.request.terms)

    def has(self, term: Term) -> bool:
        return term in self.matrix_sums or term in self.columns.totals

    def sums(self, term: Term) -> Floats:
        """Each group's weighted total of a term, by replicates if the term has its own."""
        found = self.matrix_sums.get(term)
        return _finite(self.groups.numbers(self.columns.totals[term]) if found is None else found)

    def replicate_sums(self, term: Term) -> Floats:
        """Groups by replicates. There are no columns if the design has no replicates."""
        return (
            _finite(self.replicates[term]) if self.replicates else np.zeros((self.groups.count, 0))
        )

    def counts(self, valid: ValidRows) -> Floats:
        """Each group's number of valid rows with a positive weight."""
        return self.groups.numbers(self.columns.counts[valid])


def _finite(sums: Floats) -> Floats:
    """Infinite values are allowed outside the subpopulation, where no estimate uses them."""
    return np.where(np.isfinite(sums), sums, 0)
