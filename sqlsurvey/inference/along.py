"""The contrasts that compare a result's groups along one key: pairs and trends."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlsurvey.basics.arrays import Ints, codes_of, distinct
from sqlsurvey.basics.matching import merged_order, positions, python_values, shown, spelling
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.scores import Matrix
from sqlsurvey.data.rows.names import find_column
from sqlsurvey.errors import QueryError, argument, listing
from sqlsurvey.inference.comparisons import Comparisons

MOST_COMPARISONS = 100_000


class Along:
    """A result's rows, in families that differ only in one key."""

    def __init__(
        self, labels: pa.Table, keys: Sequence[str], along: object, aside: str | None = None
    ) -> None:
        """`labels` are the result's columns before `estimate`, and `keys` the names of its keys.

        `aside` is a key that has no groups to compare: `grouping`, or a table's `breakdown`.
        """
        names = [name for name in keys if name != aside]
        given = along if isinstance(along, str) else ""
        if (name := find_column(given, names) or find_column(f"{given}_by", names)) is None:
            choices = f"one of {listing(names)}" if names else "which this result does not have"
            hint = " 'group' compares within each breakdown." if aside == "breakdown" else ""
            raise QueryError(
                argument("along")
                + " takes a column of "
                + argument("by")
                + f", {choices}, not {along!r}.{hint}"
            )
        self.name = name
        self._labels, self._keys = labels, keys
        self.values = python_values(labels[name])
        # Missing is no group to compare with, and nor is a subtotal.
        rows = np.flatnonzero(np.asarray(labels[name].is_valid()))
        others = [
            codes_of(labels[other].combine_chunks())[rows]
            for other in labels.column_names
            if other != name
        ]
        first, numbers = distinct(others, len(rows))
        by_family = np.split(
            rows[np.argsort(numbers, kind="stable")], np.cumsum(np.bincount(numbers))[:-1]
        )
        self.families: list[Ints] = [by_family[number] for number in np.argsort(first)]
        self._is_table = aside == "breakdown" and name == keys[-1]
        self._of = python_values(labels[aside]) if self._is_table else [name] * len(labels)
        self.title = "each breakdown" if self._is_table else name
        orders: dict[str, dict[tuple[Any, ...], None]] = defaultdict(dict)
        for family in self.families:
            orders[self._of[family[0]]][tuple(self.values[row] for row in family)] = None
        self.groups = {of: merged_order(found) for of, found in orders.items()}
        """The groups in order, under the key's name or else each breakdown's."""

    def slopes(self, given: object, ordered: Collection[str]) -> tuple[Comparisons, list[str]]:
        """Each family's least-squares slope on its groups' scores, and lines that give those.

        `ordered` names the columns whose groups are in a meaningful order, even if shown as text.
        """
        known = {name.strip('"`').lower() + suffix for name in ordered for suffix in ("", "_by")}
        scores = {
            of: self._scores(of, groups, given, of.strip('"`').lower() in known)
            for of, groups in self.groups.items()
        }
        families = [rows for rows in self.families if len(rows) > 1]
        if not families:
            raise QueryError(f"{self.name} has no two groups to find a trend in.{self._hint()}")
        coefficients = []
        for rows in families:
            x = np.array([scores[self._of[row]][self.values[row]] for row in rows], float)
            if x.min() == x.max():
                raise QueryError("The groups' scores are all the same, so there is no slope.")
            coefficients.append((x - x.mean()) / ((x - x.mean()) ** 2).sum())
        starts = np.cumsum([0, *map(len, families)])
        entries = np.concatenate(coefficients), np.concatenate(families), starts
        # A group at the mean score keeps its entry of 0, so that `n` counts its rows.
        matrix = Matrix(entries, (len(families), len(self.values)))
        firsts, names = np.array([rows[0] for rows in families]), ["trend"] * len(families)
        remarks = [
            f"Slope on the scores of {of}: "
            + listing([f"{spelling(group)} = {spelling(x)}" for group, x in found.items()])
            for of, found in scores.items()
        ]
        return self._labelled(matrix, firsts, names, np.arange(len(families))), remarks

    def _scores(self, of: str, groups: list[Any], given: Any, ordered: bool) -> dict[Any, float]:
        if given is None:
            # A table's groups are text even where they were numbers, and so are codes like 01.
            kinds = (Decimal, str) if self._is_table or ordered else Decimal
            numbers = [_number(group) if isinstance(group, kinds) else group for group in groups]
            if all(map(is_number, numbers)):
                given = numbers
            elif ordered or not any(isinstance(group, str) for group in groups):
                given = range(1, len(groups) + 1)
            else:
                raise QueryError(
                    f"The groups of {of} ({listing([*map(shown, groups)])}) are text with no "
                    "declared order, so a trend needs "
                    + argument("scores")
                    + ": a number for each."
                )
        elif isinstance(given, Mapping):
            values = list(given.values())
            given = [values[n] if n >= 0 else None for n in positions(groups, list(given))]
        scores = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
        if len(scores) != len(groups) or not all(map(is_number, scores)):
            raise QueryError(
                argument("scores")
                + f" takes a number for each of the {len(groups)} groups of {of} "
                f"({listing([shown(group) for group in groups])}), in that order."
            )
        return dict(zip(groups, map(float, scores), strict=True))

    def pairs(self, to: object, successive: bool, sign: str) -> Comparisons:
        """Each later group less each earlier one, or less `to`, or less the one before."""
        if to is not None and successive:
            raise QueryError(
                "Give either " + argument("to") + " or " + argument("successive") + ", not both."
            )
        found: list[tuple[int, int, int]] = []
        for number, pairs in enumerate(self._pairs(to, successive)):
            for earlier, later in pairs:
                found.append((number, earlier, later))
                if len(found) > MOST_COMPARISONS:
                    raise QueryError(
                        f"There are more than {MOST_COMPARISONS:,} pairs. Give "
                        + argument("to")
                        + " or "
                        + argument("successive")
                        + "."
                    )
        if not found:
            raise QueryError(f"{self.name} has no two groups to compare.{self._hint()}")
        families, earlier, later = np.array(found).T
        count = np.arange(len(found))
        entries = np.repeat([1.0, -1.0], len(found)), (np.tile(count, 2), np.append(later, earlier))
        names = [
            f"{spelling(self.values[b])} {sign} {spelling(self.values[a])}" for _, a, b in found
        ]
        return self._labelled(
            Matrix(entries, (len(found), len(self.values))), later, names, families
        )

    def _hint(self) -> str:
        has_several = any(len(groups) > 1 for groups in self.groups.values())
        return " Their rows must agree in every other label, such as the variable." * has_several

    def _pairs(self, to: object, successive: bool) -> Iterator[Iterator[tuple[int, int]]]:
        is_base = np.zeros(len(self.values), bool)
        if to is not None:
            known = list(dict.fromkeys(value for value in self.values if value is not None))
            if (place := positions([to], known)[0]) < 0:
                groups = listing([shown(value) for value in known])
                raise QueryError(
                    argument("to", to) + f" is not among the groups of {self.name}: {groups}."
                )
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
        label = pa.array(names, pa.string())
        if "label" in taken and len(taken["label"].unique()) > 1:  # The rows were comparisons too.
            label = pc.binary_join_element_wise(label, taken["label"], ", of ")
        return Comparisons(matrix, keys, taken | {"label": label}, families)


def _number(group: str | Decimal) -> float | None:
    try:
        return float(group)
    except ValueError:
        return None
