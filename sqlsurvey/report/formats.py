"""Choose a report's format, and write it to a file."""

from collections.abc import Callable, Iterable
from pathlib import Path

import pyarrow as pa

from sqlsurvey.basics.safe_writing import PathLike, replacing
from sqlsurvey.errors import DataError, QueryError, listing, require_choice, warn
from sqlsurvey.report.base import Report
from sqlsurvey.report.export import is_guarded, to_csv, to_json, to_markdown
from sqlsurvey.report.text import to_text

_TEXT: dict[str, Callable[[Report], str]] = {
    # A file has no width limit, so no column is dropped.
    "table": lambda report: to_text(report, width=10_000, max_rows=None) + "\n",
    "csv": to_csv,
    "json": to_json,
    "markdown": to_markdown,
}
_SUFFIXES = {
    ".csv": "csv",
    ".parquet": "parquet",
    ".json": "json",
    ".md": "markdown",
    ".markdown": "markdown",
}


def format_for(path: PathLike, format: str | None = None) -> str:
    """The format to write: `format` if given, or else the one that the path's suffix implies.

    Raises if the two disagree.
    """
    implied = _SUFFIXES.get(Path(path).suffix.lower())
    if format is None:
        if implied is None:
            raise QueryError(
                f"Can't tell which format to write from the name {Path(path).name!r}. "
                "End it with .csv, .parquet, .json or .md."
            )
        return implied
    require_choice("format", format, [*_TEXT, "parquet"])
    if implied not in (None, format):
        raise QueryError(f"format is {format}, but the name {Path(path).name!r} says {implied}.")
    return format


def render(report: Report, format: str) -> str:
    """The report as text in one of the formats "table", "csv", "json" and "markdown"."""
    return _TEXT[format](report)


def write(
    report: Report, path: PathLike, inputs: Iterable[PathLike] = (), format: str | None = None
) -> None:
    """Write every row and column to `path`, atomically, and never over one of `inputs`."""
    with replacing(path, inputs) as temporary:
        format = format_for(path, format)
        if format == "parquet":
            _write_parquet(report.table.to_reader(), temporary)
        else:
            temporary.write_text(render(report, format), encoding="utf-8", newline="")


def rows_format(path: PathLike) -> str:
    """ "csv" or "parquet", by the path's suffix. Rows of data are saved in no other format."""
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".parquet"):
        raise QueryError(f"Rows are saved as .parquet or .csv, unlike {Path(path).name!r}.")
    return _SUFFIXES[suffix]


def write_rows(
    batches: pa.RecordBatchReader,
    path: PathLike,
    inputs: Iterable[PathLike],
    beside: Callable[[], None] = lambda: None,
) -> None:
    """Stream rows of data to `path`, atomically, and never over one of `inputs`.

    `beside` writes any accompanying files. It runs before the rows are moved into place, so if it
    fails, `path` is left as it was.
    """
    with replacing(path, inputs) as temporary:
        (_write_parquet if rows_format(path) == "parquet" else _write_csv)(batches, temporary)
        beside()


def _write_csv(batches: pa.RecordBatchReader, path: Path) -> None:
    changed = {name: name for name in batches.schema.names if is_guarded(name)}
    texts = [field.name for field in batches.schema if _is_text(field.type)]
    with path.open("w", encoding="utf-8", newline="") as stream:
        stream.write(to_csv(Report(batches.schema.empty_table())))
        for batch in batches:
            stream.write(to_csv(Report(pa.table(batch)), header=False))
            for name in texts:
                if found := next(filter(is_guarded, batch[name].unique().to_pylist()), None):
                    changed.setdefault(name, found)
    if changed:
        examples = listing([f"{value[:40]!r} in {name}" for name, value in changed.items()])
        warn(
            "Text that a spreadsheet could run as a formula is saved with an apostrophe before "
            f"it, which will be read back as part of the text: {examples}. To keep it as it is, "
            "give a path that ends in .parquet."
        )


def _is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _write_parquet(batches: pa.RecordBatchReader, path: Path) -> None:
    import pyarrow.parquet as pq

    try:
        with pq.ParquetWriter(path, batches.schema) as writer:
            for batch in batches:
                writer.write(batch)
    except pa.ArrowNotImplementedError as error:
        raise DataError(
            f"Parquet can't hold the type of a column. Cast it to text. ({error})"
        ) from None
