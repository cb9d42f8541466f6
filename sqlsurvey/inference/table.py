"""Assemble the statistics' figures into the one long table of a result."""

from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.basics.notes import Note, Notes, note_text
from sqlsurvey.inference.figures import Figures

_LABELS = ("label", "variable", "statistic", "level", "q", "term")
_FIGURES = ("estimate", "se", "cv", "ci_low", "ci_high", "moe", "df", "t", "p", "deff", "deft")
_OF_TABLES = ("std", "q1", "q3", "letters")
_SIZES = ("n", "n_level", "weighted_n", "n_effective")
_OF_EVENTS = ("at_risk", "events")
_ORDER = (*_LABELS, *_FIGURES, "p_interaction", *_OF_TABLES, *_SIZES, *_OF_EVENTS, "flag", "note")
_RESERVED = {*_ORDER} - {*_OF_TABLES, *_OF_EVENTS}


def key_names(names: Sequence[str], reserved: Collection[str] = _RESERVED) -> list[str]:
    """The `by` columns' names in a result. One that a result's own column has gains `_by`."""
    found: list[str] = []
    for position, name in enumerate(names):
        # SQL would not tell `N` from `n`.
        others = {other.lower() for other in (*found, *names[position + 1 :])}
        if name.lower() in reserved:
            name += "_by"
            while name.lower() in others:
                name += "_by"
        found.append(name)
    return found


def statistic_rows(label: str, name: str, figures: Figures) -> pa.Table:
    """One statistic's rows, without their keys."""
    size = len(figures.numbers["estimate"])
    columns = {name: nullable(values) for name, values in figures.numbers.items()}
    columns |= {"variable": pa.repeat(label, size), "statistic": pa.repeat(name, size)}
    columns |= {"n": columns["n"].cast(pa.int64()), "note": _joined(figures.notes, size)}
    return pa.table(columns | dict(figures.columns))


def long_table(keys: pa.Table, rows: pa.Table) -> pa.Table:
    """A result's table, given each row's `by` values and its other columns."""
    # A quantile that only HAVING uses brings no column q.
    present = set(rows.column_names)
    if "q" in present and 0 < len(rows) == rows["q"].null_count:
        present.remove("q")
    names = [name for name in _ORDER if name in present]
    return pa.table(
        [*keys.columns, *rows.select(names).columns], [*key_names(keys.column_names), *names]
    )


def with_columns(table: pa.Table, **columns: pa.Array) -> pa.Table:
    """A result's table with some of its figures replaced or added, each in its usual place."""
    start = table.column_names.index("estimate")
    figures = dict(zip(table.column_names[start:], table.columns[start:], strict=True)) | columns
    names = [name for name in _ORDER if name in figures]
    return pa.table(
        [*table.columns[:start], *map(figures.get, names)], [*table.column_names[:start], *names]
    )


def components_table(labels: pa.Table, variances: Floats, is_pooled: bool) -> pa.Table:
    """Each row's labels, once for each stage, with that stage's variance.

    If they are pooled, the last is the variance between imputations, and its stage is null.
    """
    stages, rows = variances.shape
    numbers = np.tile(np.arange(1, stages + 1), rows)
    return pa.table(
        [
            *labels.take(np.repeat(np.arange(rows), stages)).columns,
            pa.array(numbers, mask=(numbers == stages) & is_pooled),
            nullable(variances.T.ravel()),
        ],
        [*key_names(labels.column_names, ("stage", "variance")), "stage", "variance"],
    )


def nullable(values: Floats) -> pa.Array:
    """A column of a result, in which NaN has become null."""
    return pa.array(values + 0.0, pa.float64(), mask=np.isnan(values))


def notes_by_text(figures: Figures) -> dict[str, tuple[Note, ...]]:
    """For each value that a statistic gives the column `note`, the notes that it is made from."""
    combinations, _ = _combinations(figures.notes, len(figures.numbers["estimate"]))
    return {text: notes for notes in combinations if (text := note_text(notes))}


def _joined(notes: Notes, size: int) -> pa.Array:
    """Each row's notes as one text."""
    combinations, rows = _combinations(notes, size)
    return pa.array(map(note_text, combinations), pa.string()).take(rows)


def _combinations(notes: Notes, size: int) -> tuple[list[tuple[Note, ...]], Ints]:
    """The few combinations of notes that occur, and the index of each row's combination."""
    present = [note for note, mask in notes.items() if mask.any()]
    bits = np.zeros(size, np.int64)
    for position, note in enumerate(present):
        bits |= notes[note].astype(np.int64) << position
    distinct, rows = np.unique(bits, return_inverse=True)
    return [
        tuple(note for position, note in enumerate(present) if found >> position & 1)
        for found in distinct.tolist()
    ], rows
