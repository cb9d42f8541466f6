"""Choose a report's format, and write it to a file."""

from collections.abc import Callable, Iterable
from pathlib import Path

import pyarrow as pa

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.safe_writing import PathLike, replacing
from sqlsurvey.errors import DataError, QueryError, listing, require_choice, warn
from sqlsurvey.report.base import Report
from sqlsurvey.report.export import is_guarded, to_csv, to_json, to_markdown
from sqlsurvey.report.formatted import Style, docx, html, markdown, tex, text, to_grid, xlsx
from sqlsurvey.report.suppression import without_suppressed
from sqlsurvey.report.text import to_text

_EXPORTS = ("csv", "json", "parquet")
"""The formats that keep every row, column and digit. The others are for readers."""
_PACKAGES = {"xlsx": ("xlsxwriter", "An Excel workbook"), "docx": ("docx", "A Word document")}
_NO_STYLE = Style()
_SUFFIXES = {
    ".csv": "csv",
    ".parquet": "parquet",
    ".json": "json",
    ".md": "markdown",
    ".markdown": "markdown",
    ".xlsx": "xlsx",
    ".docx": "docx",
    ".html": "html",
    ".tex": "tex",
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
                "End it with .csv, .parquet, .json, .md, .xlsx, .docx, .html or .tex."
            )
        return implied
    require_choice("format", format, ["table", *dict.fromkeys(_SUFFIXES.values())])
    if implied not in (None, format):
        raise QueryError(f"format is {format}, but the name {Path(path).name!r} says {implied}.")
    return format


def check_style(format: str, style: Style) -> None:
    """Refuse options that the format can't follow, or a format whose package is not installed."""
    if format in _EXPORTS and style != _NO_STYLE:
        raise QueryError(
            f"title, transpose and show shape a finished table, but {format} has the long form "
            "with every figure. Leave them out, or write .xlsx, .docx, .html, .tex or .md."
        )
    if format in _PACKAGES:
        require(*_PACKAGES[format], "office")


def render(report: Report, format: str, style: Style = _NO_STYLE, width: int = 10_000) -> str:
    """The report in any format that is text. `width` is for "table": a file has no limit."""
    check_style(format, style)
    if format in _EXPORTS:
        return to_csv(report) if format == "csv" else to_json(report)
    if format == "table":
        if style == _NO_STYLE:
            return to_text(report, width, max_rows=None) + "\n"
        return text.to_text(to_grid(report, style), width) + "\n"
    if format == "markdown" and style == _NO_STYLE and not report.wide:
        return to_markdown(report)
    writers = {"markdown": markdown.to_markdown, "html": html.to_page, "tex": tex.to_tex}
    return writers[format](to_grid(report, style))


def write(
    report: Report,
    path: PathLike,
    inputs: Iterable[PathLike] = (),
    format: str | None = None,
    style: Style = _NO_STYLE,
) -> None:
    """Write the report to `path`, atomically, and never over one of `inputs`."""
    with replacing(path, inputs) as temporary:
        format = format_for(path, format)
        check_style(format, style)
        if format == "parquet":
            _write_parquet(report.table.to_reader(), temporary)
        elif format == "xlsx":
            report = without_suppressed(report)
            xlsx.write_xlsx(to_grid(report, style), report.table, temporary)
        elif format == "docx":
            docx.write_docx(to_grid(report, style), temporary)
        else:
            temporary.write_text(render(report, format, style), encoding="utf-8", newline="")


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
