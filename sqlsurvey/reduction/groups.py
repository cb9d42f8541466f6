"""Name the groups of a scan in SQL, and find their domains and levels in Python."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Ints, distinct, floats, ints
from sqlsurvey.errors import DataError
from sqlsurvey.reduction.dataset import Scope
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.query import Rows
from sqlsurvey.statistics.totals import Fold, Levels


@dataclass(frozen=True)
class Key:
    """A column that rows are grouped by."""

    value: str
    shown: str
    """The alias of its label, or of the value if it has none."""

    @property
    def aliases(self) -> list[str]:
        return list(dict.fromkeys([self.value, self.shown]))


def read_key(rows: Rows, column: Column, role: str = "key") -> Key:
    value, label = rows.add(role, rows.reader.value(column)), rows.reader.label(column)
    return Key(value, rows.add(role, label) if label else value)


def grouping_mask(places: Sequence[int], count: int) -> int:
    """SQL's mask for a grouping set: a bit for each column that it sums over, the first highest."""
    return sum(1 << (count - 1 - place) for place in range(count) if place not in places)


class Groups:
    """The keys that tell a scan's groups apart."""

    def __init__(
        self, rows: Rows, scope: Scope, splits: Sequence[Column], further: Sequence[str] = ()
    ) -> None:
        """`further` are aliases that only the variance needs groups to be told apart by."""
        self._scope = scope
        self._keys = {column: read_key(rows, column) for column in (*scope.by, *splits)}
        self._splits = splits
        self.ranked = list(dict.fromkeys(self._keys.values()))
        self.aliases = ["kept"] * bool(scope.where)
        self.aliases += dict.fromkeys(alias for key in self.ranked for alias in key.aliases)
        self.aliases += further

    def domains(self, table: pa.Table) -> tuple[Fold, pa.Table, list[pa.Array]]:
        """Given the fetched groups, how they add up to domains, and each domain's keys."""
        by, sets = self._scope.by, self._scope.sets
        kept = np.arange(table.num_rows)
        if self._scope.where:
            kept = np.flatnonzero(floats(table["kept"]))
        # Each group enters once for each set. A set with no column has its row, even if empty.
        masks = [grouping_mask(places, len(by)) for places in sets] if sets else [0]
        groups, mask = np.tile(kept, len(masks)), np.repeat(masks, len(kept))
        entries = len(groups)
        if (whole := 2 ** len(by) - 1) in masks:
            groups, mask = np.append(groups, -1), np.append(mask, whole)
        summed = [mask >> (len(by) - 1 - place) & 1 == 1 for place in range(len(by))]
        ranks = [np.append(self._ranks(table, column), 0)[groups] for column in by]
        # A subtotal follows its groups, NULL among them.
        ranks = [
            np.where(over, table.num_rows, rank) for over, rank in zip(summed, ranks, strict=True)
        ]
        first, codes = distinct(ranks, len(groups))
        rows = [pa.array(groups[first], mask=over[first]) for over in summed]
        keys = [
            self._taken(table, c, self._keys[c].shown, r) for c, r in zip(by, rows, strict=True)
        ]
        values = [
            self._taken(table, c, self._keys[c].value, r) for c, r in zip(by, rows, strict=True)
        ]
        names = [column.name for column in by]
        if sets:
            names = [name + "_by" * (name.lower() == "grouping") for name in names] + ["grouping"]
            keys.append(pa.array(mask[first]))
        fold = Fold(codes[:entries], groups[:entries], (len(first), table.num_rows))
        return fold, pa.table(keys, names), values

    def levels(self, table: pa.Table) -> dict[Column, Levels]:
        found = {}
        for column in self._splits:
            key = self._keys[column]
            present = np.flatnonzero(floats(table[key.value].is_valid()))
            codes = np.full(table.num_rows, -1)
            if pa.types.is_boolean(table[key.value].type):
                codes[present] = floats(table[key.value])[present]
                found[column] = Levels(pa.array([False, True]), pa.array([False, True]), codes)
                continue
            first, codes[present] = distinct([self._ranks(table, column)[present]], len(present))
            values, labels = (
                self._taken(table, column, alias, present[first])
                for alias in (key.value, key.shown)
            )
            found[column] = Levels(values, labels, codes)
        return found

    def _ranks(self, table: pa.Table, column: Column) -> Ints:
        return ints(table[f"rank_{self._keys[column].value}"])

    @staticmethod
    def _taken(table: pa.Table, column: Column, alias: str, groups: "Ints | pa.Array") -> pa.Array:
        values = table[alias].take(groups)
        if pa.types.is_dictionary(values.type):
            values = values.cast(values.type.value_type)
        if pa.types.is_floating(values.type) and np.isinf(floats(values)).any():
            raise DataError(f"{column.name} has infinite values, which can't be a category.")
        return values.combine_chunks()
