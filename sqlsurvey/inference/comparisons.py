"""The contrasts that compare a result's groups with one another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlsurvey.basics.arrays import Floats, Ints, distinct
from sqlsurvey.basics.matching import positions, python_values, shown, spelling
from sqlsurvey.core.scores import Matrix
from sqlsurvey.errors import QueryError, listing
from sqlsurvey.rows.names import find_column

MOST_COMPARISONS = 100_000


@dataclass(frozen=True)
class Comparisons:
    """Contrasts of a result's rows, and what to call them."""

    coefficients: Matrix
    keys: dict[str, pa.Array]
    columns: dict[str, pa.Array]
    families: Ints
    """Which contrasts belong together, as those of one variable do."""

    @classmethod
    def named(cls, names: Sequence[str], coefficients: Matrix) -> "Comparisons":
        """Contrasts that the user has written out."""
        return cls(
            coefficients, {}, {"variable": pa.array(names, pa.string())}, np.arange(len(names))
        )

    def take(self, contrasts: Ints) -> "Comparisons":
        return Comparisons(
            self.coefficients[contrasts],
            {name: values.take(contrasts) for name, values in self.keys.items()},
            {name: values.take(contrasts) for name, values in self.columns.items()},
            self.families[contrasts],
        )


class Along:
    """A result's rows, in families that differ only in one key."""

    def __init__(self, labels: pa.Table, keys: Sequence[str], along: object) -> None:
        """`labels` are the result's columns before `estimate`, and `keys` the names of its keys."""
        names = [name for name in keys if name != "grouping"]
        given = along if isinstance(along, str) else ""
        if (name := find_column(given, names) or find_column(f"{given}_by", names)) is None:
            choices = f"one of {listing(names)}" if names else "which this result does not have"
            raise QueryError(f"along takes a column of by, {choices}, not {along!r}.")
        self.name = name
        self._labels, self._keys = labels, keys
        self.values = python_values(labels[name])
        # Missing is no group to compare with, and nor is a subtotal.
        rows = np.flatnonzero(np.asarray(labels[name].is_valid()))
        others = [_codes(labels[other])[rows] for other in labels.column_names if other != name]
        first, numbers = distinct(others, len(rows))
        by_family = np.split(
            rows[np.argsort(numbers, kind="stable")], np.cumsum(np.bincount(numbers))[:-1]
        )
        self.families = [by_family[number] for number in np.argsort(first)]

    def pairs(self, to: object, successive: bool, sign: str) -> Comparisons:
        """Each later group less each earlier one, or less `to`, or less the one before."""
        if to is not None and successive:
            raise QueryError("Give either to or successive, not both.")
        found: list[tuple[int, int, int]] = []
        for number, pairs in enumerate(self._pairs(to, successive)):
            for earlier, later in pairs:
                found.append((number, earlier, later))
                if len(found) > MOST_COMPARISONS:
                    raise QueryError(
                        f"There are more than {MOST_COMPARISONS:,} pairs. Give to or successive."
                    )
        if not found:
            raise QueryError(f"{self.name} has no two groups to compare.")
        families, earlier, later = np.array(found).T
        count = np.arange(len(found))
        entries = np.repeat([1.0, -1.0], len(found)), (np.tile(count, 2), np.append(later, earlier))
        names = [
            f"{spelling(self.values[b])} {sign} {spelling(self.values[a])}" for _, a, b in found
        ]
        return self._labelled(
            Matrix(entries, (len(found), len(self.values))), later, names, families
        )

    def _pairs(self, to: object, successive: bool) -> Iterator[Iterator[tuple[int, int]]]:
        is_base = np.zeros(len(self.values), bool)
        if to is not None:
            known = list(dict.fromkeys(value for value in self.values if value is not None))
            if (place := positions([to], known)[0]) < 0:
                groups = listing([shown(value) for value in known])
                raise QueryError(f"to={to!r} is not among the groups of {self.name}: {groups}.")
            is_base = np.array([value == known[place] for value in self.values])
        for rows in self.families:
            if to is None:
                yield pairwise(rows) if successive else combinations(rows, 2)
            else:
                yield ((base, row) for base in rows[is_base[rows]] for row in rows if row != base)

    def _labelled(
        self, matrix: Matrix, rows: Ints, names: Sequence[str], families: Ints
    ) -> Comparisons:
        """Each contrast takes the labels of one of its rows, with its name in place of the key."""
        taken = {
            name: self._labels[name].take(rows).combine_chunks()
            for name in self._labels.column_names
        }
        keys = {name: taken.pop(name) for name in self._keys}
        del keys[self.name]
        statistic = taken.pop("statistic")
        if len(statistic.unique()) > 1:  # The rows' own statistic is about to become "contrast".
            taken["variable"] = pc.binary_join_element_wise(statistic, taken["variable"], " of ")
        return Comparisons(matrix, keys, taken | {"label": pa.array(names, pa.string())}, families)


def adjusted_p(p: Floats, families: Ints, method: str) -> Floats:
    """Bonferroni's or Holm's p-values within each family. Null ones do not count."""
    found = p.copy()
    tested = np.flatnonzero(~np.isnan(p))
    tested = tested[np.lexsort((p[tested], families[tested]))]
    for rows in np.split(tested, np.flatnonzero(np.diff(families[tested])) + 1):
        times = len(rows) - np.arange(len(rows)) * (method == "holm")
        found[rows] = np.minimum(1, np.maximum.accumulate(p[rows] * times))
    return found


def _codes(column: pa.ChunkedArray) -> Ints:
    encoded = pc.dictionary_encode(column.combine_chunks(), null_encoding="encode")
    return np.asarray(encoded.indices, np.int64)
