"""Read a contrast's coefficients, given by the rows' keys or in the rows' order."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from sqlsurvey.basics.matching import positions, python_values, records, spelling
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.groups import Levels
from sqlsurvey.errors import QueryError, counted, listing


def read_coefficients(
    given: Any, labels: pa.Table, by: int, levels: Mapping[str, Levels]
) -> tuple[list[str], sparse.csr_array]:
    """The contrasts' names, and a matrix of them by rows.

    Args:
        labels: The result's columns before `estimate`, of which the first `by` are its domains.
        levels: The levels of the columns that have labels or a declared order, by name.
    """
    if isinstance(given, Mapping) and given:
        named = given if any(not is_number(v) for v in given.values()) else {"contrast": given}
        keys = _Keys(labels, by, levels)
        names = [str(name) for name in named]
        matrix = sparse.vstack([_row(row, keys, labels.num_rows) for row in named.values()], "csr")
    else:
        matrix = _matrix(given, labels.num_rows)
        count = matrix.shape[0]
        names = [f"contrast {n + 1}" for n in range(count)] if count > 1 else ["contrast"]
    matrix.eliminate_zeros()
    if empty := [names[n] for n in np.flatnonzero(np.diff(matrix.indptr) == 0)]:
        raise QueryError(f"Every coefficient of {listing(empty)} is 0. Give one that is not.")
    return names, matrix


def _codes(labels: pa.Table, by: int, levels: Mapping[str, Levels]) -> dict[str, pa.Array]:
    """For each column of the result that shows labels, the rows' codes as text."""

    def by_label(name: str) -> dict[Any, str]:
        found = levels[name]
        pairs = zip(python_values(found.labels), python_values(found.values), strict=True)
        return {label: spelling(code) for label, code in pairs}

    codes = {}
    for name in levels.keys() & labels.column_names[:by]:
        codes[name] = pa.array(map(by_label(name).get, python_values(labels[name])), pa.string())
    if "level" in labels.column_names[by:]:
        variables = labels["variable"].to_pylist()
        known = {name: by_label(name) for name in levels.keys() & variables}
        rows = zip(variables, labels["level"].to_pylist(), strict=True)
        codes["level"] = pa.array([known.get(v, {}).get(s, s) for v, s in rows], pa.string())
    return codes


def _matrix(given: Any, size: int) -> sparse.csr_array:
    try:
        matrix = np.atleast_2d(np.asarray(given))
    except ValueError:
        matrix = np.zeros(0)
    if matrix.dtype.kind not in "iufb" or matrix.ndim != 2 or not matrix.size:
        raise QueryError(
            "A contrast is a dict like {'gap': {'Yes': 1, 'No': -1}}, a list with a number for "
            f"each row, or a list of such lists, not {str(given)[:200]}."
        )
    if matrix.shape[1] != size or not np.isfinite(matrix).all():
        raise QueryError(
            f"The result has {counted(size, 'row')}, so a contrast takes as many finite numbers. "
            f"This one has {matrix.shape[1]:,}."
        )
    return sparse.csr_array(matrix.astype(np.float64))


def _row(given: Any, keys: "_Keys", size: int) -> sparse.csr_array:
    if not isinstance(given, Mapping):
        return _matrix([given], size)
    if bad := [repr(value) for value in given.values() if not is_number(value)]:
        raise QueryError(f"A contrast's coefficients are finite numbers, unlike {listing(bad)}.")
    rows = np.array(keys.rows(list(given)), np.int64)
    return sparse.csr_array((np.array(list(given.values()), float), (0 * rows, rows)), (1, size))


class _Keys:
    """The keys that name a row: the `by` values, then whichever other labels vary."""

    def __init__(self, labels: pa.Table, by: int, levels: Mapping[str, Levels]) -> None:
        self._codes = _codes(labels, by, levels) if levels else {}
        self._by = labels.column_names[:by]
        several = [pc.count_distinct(column, mode="all").as_py() > 1 for column in labels.columns]
        self._table = labels.select(
            [n for n, varies in enumerate(several) if n < by or varies] or [by]
        )

    def rows(self, given: Sequence[Any]) -> list[int]:
        keys = [key if isinstance(key, tuple) else (key,) for key in given]
        # In a query's result, these seldom tell rows apart that the other labels don't.
        spares = [
            name for name in ("q", "grouping", "statistic") if name in self._table.schema.names
        ]
        found = [-1] * len(keys)
        for width in {len(key) for key in keys if 0 < len(key) <= self._table.num_columns}:
            places = [place for place, key in enumerate(keys) if len(key) == width]
            for omitted in combinations(spares, self._table.num_columns - width):
                rows = self._rows_in(
                    [keys[p] for p in places], self._table.drop_columns(list(omitted))
                )
                for place, row in zip(places, rows, strict=True):
                    found[place] = row if found[place] < 0 else found[place]
        if unknown := [repr(key) for key, row in zip(given, found, strict=True) if row < 0]:
            first = [tuple(row.values()) for row in records(self._table[:1])] or [()]
            example = first[0][0] if len(first[0]) == 1 else first[0]
            raise QueryError(
                f"No one row of the result has the key {listing(unknown)}. A key gives "
                f"{', '.join(self._table.column_names)}, like {example!r}."
            )
        return found

    def _rows_in(self, keys: Sequence[tuple[Any, ...]], table: pa.Table) -> list[int]:
        """The one row that has each key, or -1. A part that is no label may be a code."""
        found = _rows_with(keys, table)
        names = table.column_names
        if min(found) >= 0 or not (coded := [name for name in names if name in self._codes]):
            return found
        # A level may be one variable's label and another's code, but a domain's label always wins.
        is_label = {
            name: positions([key[names.index(name)] for key in keys], python_values(table[name]))
            for name in coded
            if name in self._by
        }
        for choice in product([False, True], repeat=len(coded)):
            chosen = {name for name, by_code in zip(coded, choice, strict=True) if by_code}
            mixed = pa.table([self._codes[n] if n in chosen else table[n] for n in names], names)
            for place, row in enumerate(_rows_with(keys, mixed)):
                shadowed = any(is_label[name][place] >= 0 for name in chosen & is_label.keys())
                if found[place] < 0 and not shadowed:
                    found[place] = row
        return found


def _rows_with(keys: Sequence[tuple[Any, ...]], table: pa.Table) -> list[int]:
    """The one row that has each key, or -1."""
    wanted, held = [], []
    for number, column in enumerate(table.columns):
        encoded = pc.dictionary_encode(column.combine_chunks(), null_encoding="encode")
        wanted.append(positions([key[number] for key in keys], python_values(encoded.dictionary)))
        held.append(np.asarray(encoded.indices))
    near = np.flatnonzero(np.all([np.isin(*pair) for pair in zip(held, wanted, strict=True)], 0))
    rows = defaultdict(list)
    for row in near.tolist():
        rows[tuple(int(column[row]) for column in held)].append(row)
    return [rows[key][0] if len(rows[key]) == 1 else -1 for key in zip(*wanted, strict=True)]
