"""The groups that a scan totals by, and how they add up to domains.

A group is the finest class of rows in a scan: one combination of its keys. The keys are the `by`
columns, membership of the subpopulation, and any key that a statistic or weighting step needs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints, Mask, distinct, floats, ints
from sqlsurvey.basics.matching import python_values
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.errors import DataError, QueryError

Key = Column | str
"""A user's column, or the alias of a column that our own SQL has made."""
KEPT = "kept"
"""The key that is true in the subpopulation. A scan has it only if the call has `where`."""
MOST_CLASSES = 10_000_000


class EveryRow(Column):
    """A column that, as a key, keeps its values outside the subpopulation too."""


@dataclass(frozen=True)
class KeyAliases:
    """A key's aliases in a query."""

    value: str
    shown: str
    """The alias of the key's label, or of its value if there is no label."""
    order: Sequence[Any] | None = None
    """The values of an ordered category, in their declared order."""

    @property
    def both(self) -> list[str]:
        return list(dict.fromkeys([self.value, self.shown]))


def read_key(rows: Rows, key: Key) -> KeyAliases:
    """Add a key to a query. A `Column` is NULL outside the subpopulation, unless `EveryRow`."""
    if isinstance(key, str):
        return KeyAliases(key, key)
    role = "group" if isinstance(key, EveryRow) else "key"
    value, label = rows.add(role, rows.reader.value(key)), rows.reader.label(key)
    return KeyAliases(value, rows.add(role, label) if label else value, rows.reader.order(key))


def key_aliases(rows: Rows, keys: Sequence[Key]) -> list[str]:
    """Add some keys to a query, and give the aliases to group or join by."""
    return list(dict.fromkeys(alias for key in keys for alias in read_key(rows, key).both))


class Grouping(Protocol):
    """A way to put groups into numbered classes, such as domains.

    A grouping holds no data. Any scan of the same rows by its keys gives the same classes.
    """

    @property
    def keys(self) -> tuple[Key, ...]: ...

    @property
    def whole_sample(self) -> bool:
        """True if the grouping includes the rows outside the subpopulation too."""

    def classify(self, groups: "Groups") -> tuple[Ints, int]:
        """Each group's class, or -1 if it is in none, and the number of classes."""


@dataclass(frozen=True)
class Domains:
    """A class for each combination of the keys that occurs, in their order, with NULL last.

    With no keys there is one class, even if it is empty.
    """

    keys: tuple[Key, ...] = ()
    whole_sample: bool = False

    def classify(self, groups: "Groups") -> tuple[Ints, int]:
        inside = np.flatnonzero(groups.kept | self.whole_sample)
        classes = np.full(groups.count, -1)
        first, classes[inside] = distinct([groups.ranks(k)[inside] for k in self.keys], len(inside))
        return classes, len(first) if self.keys else 1


def require_few(classes: int, columns: Sequence[Column]) -> None:
    """Refuse a table of domains by levels that is too large, as a continuous column makes it."""
    if classes > MOST_CLASSES:
        raise QueryError(
            f"The levels of {' × '.join(column.name for column in columns)} in every domain make "
            f"{classes:,} cells, and {MOST_CLASSES:,} is the most. Merge levels with an expression."
        )


@dataclass(frozen=True)
class Levels:
    """The values that a column takes in the subpopulation."""

    values: pa.Array
    """Each once, in order. Missing is not among them, and a boolean always has both."""
    labels: pa.Array
    """The values as they are shown."""
    codes: Ints
    """Each group's position in `values`, or -1 if the column is missing there."""
    order: Sequence[Any] | None = None
    """The column's categories in order, if it declares one."""

    @property
    def ordered(self) -> bool:
        return bool(self.order)


class Groups:
    """The groups of one scan."""

    def __init__(self, table: pa.Table, keys: Mapping[Key, KeyAliases]) -> None:
        """`table` has a row for each group, as `core/scan/groups.sql` makes it."""
        self.count: int = table.num_rows
        self.keys = keys
        self.aliases = list(dict.fromkeys(alias for key in keys.values() for alias in key.both))
        self.kept: Mask = floats(table[KEPT]) > 0 if KEPT in keys else np.ones(self.count, bool)
        """Which groups are in the subpopulation."""
        self._table = table
        self._members: dict[Grouping, sparse.csr_array] = {}
        self._are_groups: dict[Grouping, bool] = {}
        self._numbers: dict[str, Floats] = {}
        self._ranks: dict[Key, Ints] = {}

    def members(self, grouping: Grouping) -> sparse.csr_array:
        """A matrix of classes by groups, with 1 where the group belongs to the class."""
        if grouping not in self._members:
            classes, count = grouping.classify(self)
            inside = np.flatnonzero(classes >= 0)
            entries = np.ones(len(inside)), (classes[inside], inside)
            self._members[grouping] = sparse.csr_array(entries, shape=(count, self.count))
        return self._members[grouping]

    def spread(self, slopes: sparse.csr_array, grouping: Grouping) -> sparse.csr_array:
        """A matrix whose columns are a grouping's classes, as one whose columns are the groups."""
        members = self.members(grouping)
        if grouping not in self._are_groups:
            self._are_groups[grouping] = members.shape[0] == self.count and np.array_equal(
                members.diagonal(), np.ones(self.count)
            )
        if self._are_groups[grouping] and slopes.shape[1] == self.count and slopes.data.all():
            slopes.sum_duplicates()
            return slopes
        return slopes @ members

    def numbers(self, alias: str) -> Floats:
        """A numeric column of the groups' table, with 0 for NULL."""
        if alias not in self._numbers:
            self._numbers[alias] = floats(self._table[alias])
        return self._numbers[alias]

    def ranks(self, key: Key) -> Ints:
        """The position of each group's value among the key's sorted values."""
        # As 0 and 1, `kept` is its own rank.
        ranks = ints(self._table[KEPT if key == KEPT else f"rank_{self.keys[key].value}"])
        if not (order := self.keys[key].order):
            return ranks
        if key not in self._ranks:
            first, places = distinct([ranks], self.count)
            declared = {value: place for place, value in enumerate(order)}
            values = python_values(self._table[self.keys[key].value].take(first))
            # Values outside the order follow it as the engine sorted them, with NULL last.
            wanted = np.array([declared.get(value, len(order)) for value in values], np.int64)
            self._ranks[key] = np.argsort(np.argsort(wanted, kind="stable"))[places]
        return self._ranks[key]

    def described(self) -> dict[Column, Levels]:
        """The levels of each key that has labels or a declared order."""
        return {
            key: self.levels(key)
            for key, names in self.keys.items()
            if isinstance(key, Column) and (names.order or names.shown != names.value)
        }

    def categories(self, column: Column, groups: "Ints | pa.Array") -> tuple[pa.Array, pa.Array]:
        """A key's values in some groups, and the same as they are shown."""
        found = []
        for alias in (self.keys[column].value, self.keys[column].shown):
            values = self._table[alias].take(groups)
            if pa.types.is_dictionary(values.type):
                values = values.cast(values.type.value_type)
            if pa.types.is_floating(values.type) and np.isinf(floats(values)).any():
                raise DataError(f"{column.name} has infinite values, which can't be a category.")
            found.append(values.combine_chunks())
        return found[0], found[1]

    def levels(self, column: Column) -> Levels:
        values = self._table[self.keys[column].value]
        present = np.flatnonzero(floats(values.is_valid()))
        codes = np.full(self.count, -1)
        if pa.types.is_boolean(values.type) and len(self.keys[column].both) == 1:
            codes[present] = floats(values)[present]
            return Levels(pa.array([False, True]), pa.array([False, True]), codes)
        first, codes[present] = distinct([self.ranks(column)[present]], len(present))
        return Levels(*self.categories(column, present[first]), codes, self.keys[column].order)
