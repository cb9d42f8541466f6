"""pandas and Polars frames, of which only the columns used are converted."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sqlsurvey.data.objects.arrow import ArrowSource, library_errors, spooled
from sqlsurvey.data.relation import Relation, UnclearColumn

_MISREAD_ZERO = 5.397605346934028e-79
"""The value that `pandas.read_sas` gives for 0 in a transport file."""


def pandas_frame(frame: Any) -> Relation:
    """A pandas frame, whose named index levels count as its first columns."""
    frame = frame.copy(deep=False)  # A later change to the user's frame must not move a column.
    names = [_name(label) for label in frame.columns]
    levels = {
        _name(label): level
        for level, label in enumerate(frame.index.names)
        if label is not None and _name(label) not in names
    }

    def values(name: str) -> Any:
        if name in levels:
            return frame.index.get_level_values(levels[name]).to_series()
        return frame.iloc[:, names.index(name)]

    def read(columns: Sequence[str]) -> pa.Table:
        table = pa.table({name: _array(values(name)) for name in columns})
        for name in (name for name in columns if table[name].type == pa.float64()):
            if pc.any(pc.equal(table[name], _MISREAD_ZERO)).as_py():
                raise UnclearColumn(
                    f"{name} holds {_MISREAD_ZERO}, which is how pandas.read_sas misreads 0. Give "
                    f"the file's path as the source, or give frame.replace({_MISREAD_ZERO}, 0).",
                    name,
                )
        return table

    return ArrowSource("the frame", "a pandas frame", [*levels, *names], read)


def polars_frame(frame: Any) -> Relation:
    frame = frame.clone()

    def read(columns: Sequence[str]) -> pa.Table:
        return _select_columns(frame, frame.columns, columns).to_arrow()

    return ArrowSource("the frame", "a Polars frame", frame.columns, read)


def polars_lazy_frame(frame: Any) -> Relation:
    """A Polars lazy frame, whose query runs once for each call."""
    with library_errors("the frame"):
        names = frame.collect_schema().names()
        scans = re.findall(r"SCAN \[(.*)\]", frame.explain(optimized=False))

    def read(columns: Sequence[str]) -> pa.Table:
        chosen = _select_columns(frame, frame.collect_schema().names(), columns)
        parts = (part.to_arrow() for part in chosen.collect_batches())
        batches = (batch for part in parts for batch in part.to_batches())
        return spooled(batches, chosen.clear().collect().to_arrow().schema)

    paths = [Path(path).absolute() for scan in scans for path in (scan, *scan.split(", "))]
    return ArrowSource("the frame", "a Polars lazy frame", names, read, paths)


def _select_columns(frame: Any, names: Sequence[str], columns: Sequence[str]) -> Any:
    """Select `columns` from a Polars frame whose columns are `names`."""
    import polars

    # By position, since Polars takes `*` and `^a$` for patterns.
    chosen = frame.select(polars.nth([names.index(name) for name in columns]))
    return chosen.cast({polars.Int128: polars.Decimal(38, 0)})  # Arrow has no such integer.


def _name(label: Any) -> str:
    """A pandas column label as text. The levels of a MultiIndex are joined with underscores."""
    parts = label if isinstance(label, tuple) else (label,)
    return "_".join(filter(None, map(str, parts)))


def _array(series: Any) -> Any:
    """Convert a pandas series to Arrow, falling back to text if Arrow has no type for it."""
    import pandas

    if isinstance(series.dtype, pandas.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        places, levels = pa.array(codes, mask=codes < 0), _array(series.cat.categories.to_series())
        if not (series.cat.ordered and len(levels)):
            return levels.take(places)
        levels = levels.combine_chunks() if isinstance(levels, pa.ChunkedArray) else levels
        return pa.DictionaryArray.from_arrays(places, levels, ordered=True)
    if isinstance(series.dtype, pandas.SparseDtype):
        series = series.sparse.to_dense()
    # Arrow would make a date of the number 5, if a date came first.
    mixed = pandas.api.types.infer_dtype(series) == "mixed-integer"
    if not mixed and not isinstance(series.dtype, pandas.IntervalDtype | pandas.PeriodDtype):
        try:
            return pa.array(series, from_pandas=True)
        except (pa.ArrowException, TypeError, OverflowError):
            pass
    # Mixed values become text. If a number is needed, the error can then quote the bad value.
    pairs = zip(series, series.isna(), strict=True)
    return pa.array([None if missing else _text(value) for value, missing in pairs], pa.string())


def _text(value: Any) -> str:
    # 1 and 1.0 are one id to pandas.
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
