"""Match the ids or categories that a user lists with those in the data."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import is_dataclass
from decimal import Decimal, InvalidOperation
from graphlib import CycleError, TopologicalSorter
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

Item = TypeVar("Item", bound=Hashable)


def python_value(value: Any) -> Any:
    """A NumPy scalar as the Python value that it reads as. Any other value is unchanged."""
    if isinstance(value, np.float32) and not (value.is_integer() and abs(value) < 2**53):
        # Cast straight to a double, a 32-bit 0.1 would become 0.10000000149011612.
        return float(str(value))
    if isinstance(value, np.datetime64) and isinstance(value.item(), int):
        value = value.astype("datetime64[us]")  # Nanoseconds would come as a count.
    return value.item() if hasattr(value, "item") else value


def python_values(column: "pa.Array | pa.ChunkedArray") -> list[Any]:
    """An Arrow column as a list of Python values. Dates that Python can't hold become text."""
    if pa.types.is_float32(column.type):
        return [x if x is None else python_value(np.float32(x)) for x in column.to_pylist()]
    try:
        return list(column.to_pylist())
    except (ValueError, OverflowError):
        # Python's dates have no nanoseconds, and end with the year 9999.
        return list(column.cast(pa.string()).to_pylist())


def exact_values(column: "pa.Array | pa.ChunkedArray") -> list[Any]:
    """Like `python_values`, for SQL that compares doubles: a 32-bit float keeps all its digits."""
    return list(column.to_pylist() if pa.types.is_floating(column.type) else python_values(column))


def records(table: pa.Table) -> list[dict[str, Any]]:
    """A small Arrow table as a list of dicts, one for each row."""
    rows = zip(*map(python_values, table.columns), strict=True)
    return [dict(zip(table.column_names, row, strict=True)) for row in rows]


def one_row(name: str, value: Any) -> pa.Table:
    """A dataclass as a table of one row, or any other value as the one column `name`."""

    def plain(one: Any) -> Any:
        if is_dataclass(one) or hasattr(one, "_asdict"):
            parts = vars(one) if is_dataclass(one) else one._asdict()
            return {key: plain(part) for key, part in parts.items()}
        return list(map(plain, one)) if isinstance(one, tuple) else one

    return pa.Table.from_pylist([plain(value) if is_dataclass(value) else {name: value}])


def spelling(value: Any) -> str:
    """The canonical text of a category, for matching: `true` for True, and `1` for 1 or 1.0."""
    value = python_value(value)
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, Decimal):
        text = f"{value:f}"
        return text.rstrip("0").rstrip(".") if "." in text else text
    return repr(value + 0.0).removesuffix(".0") if isinstance(value, float) else str(value)


def shown(value: Any) -> str:
    """A value as it appears in a message: text is quoted and shortened, and None is NULL."""
    if value is None:
        return "NULL"
    return repr(value[:80]) if isinstance(value, str) else spelling(value)


def place(ids: Mapping[str, str], row: Mapping[str, Any]) -> str:
    """Describe a stratum or unit for a message, as in `region = 'North', school = 7`.

    `ids` maps the internal aliases that `row` is keyed by to the user's column names.
    """
    named = [f"{name} = {shown(row[alias])}" for alias, name in ids.items() if alias in row]
    return ", ".join(named) or "the whole sample"


def _number(text: str) -> Decimal | None:
    """The finite number that some text spells, or None. Booleans count as 1 and 0."""
    try:
        number = Decimal({"true": "1", "false": "0"}.get(text, text))
    except InvalidOperation:
        return None
    return number if number.is_finite() else None


def positions(given: Sequence[Any], known: Sequence[Any]) -> list[int]:
    """The index in `known` of each given value, or -1 where there is no match.

    Files disagree on whether an id is a number, so 6 finds "06" if nothing else equals 6.
    """
    by_text = {None if v is None else spelling(v): place for place, v in enumerate(known)}
    texts = [None if value is None else spelling(value) for value in given]
    if all(text in by_text for text in texts):
        return [by_text[text] for text in texts]
    by_number: dict[Decimal | None, int] = {}
    for text, place in by_text.items():
        if text is not None and (number := _number(text)) is not None:
            by_number[number] = -1 if number in by_number else place
    exact = {by_text[text] for text in texts if text in by_text}
    loose = (by_number.get(_number(text or ""), -1) for text in texts)
    return [
        by_text.get(text, -1 if place in exact else place)
        for text, place in zip(texts, loose, strict=True)
    ]


def labelled_positions(given: Sequence[Any], labels: pa.Array, values: pa.Array) -> list[int]:
    """Like `positions`, but a category may be given by its label or, failing that, its value."""
    by_label, by_value = (positions(given, python_values(known)) for known in (labels, values))
    return [
        first if first >= 0 else second for first, second in zip(by_label, by_value, strict=True)
    ]


def merged_order(sequences: Iterable[Sequence[Item]]) -> list[Item]:
    """The distinct items of some sequences, in an order that agrees with each sequence's own."""
    sorter: TopologicalSorter[Item] = TopologicalSorter()
    items: dict[Item, None] = {}
    for sequence in sequences:
        for place, item in enumerate(sequence):
            items[item] = None
            sorter.add(item, *sequence[max(place - 1, 0) : place])
    try:
        return list(sorter.static_order())
    except CycleError:
        return list(items)
