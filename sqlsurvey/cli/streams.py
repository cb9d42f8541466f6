"""Results go to standard output or a file, and everything else to standard error."""

import argparse
import io
import os
import shutil
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TextIO

from sqlsurvey.basics.safe_writing import PathLike, cannot_write, replacing, writable
from sqlsurvey.basics.signatures import operation
from sqlsurvey.cli.flags import Group, flags, own_flag
from sqlsurvey.errors import DataError, QueryError
from sqlsurvey.results import Estimates

if TYPE_CHECKING:
    import pyarrow as pa

    from sqlsurvey.report import Report, Style

FORMAT = own_flag(
    "format",
    Literal["table", "csv", "json", "markdown"],
    "table (the default), markdown, or with every column and digit: csv or json.",
    "FORMAT",
)
_FILES = "A .csv, .parquet or .json file, or a finished table: .xlsx, .docx, .html, .tex or .md."
OUTPUT = Group("output", [FORMAT, own_flag("output", str, _FILES)])
LAYOUT = Group(
    "finished table (.xlsx and .docx need the extra 'office')",
    flags(
        operation(Estimates.write).options,
        "path",
        show={"reader": lambda words: [name.strip() for name in ",".join(words).split(",")]},
    ),
)
PLOT = Group(
    "plot (needs the extra 'plot')",
    [
        own_flag("plot", str, "Also draw the estimates in a .png, .svg or .pdf file."),
        *flags(operation(Estimates.plot).options),
    ],
)


def tell(text: str) -> None:
    """Write a message to standard error, escaping control characters from the user's data."""
    from sqlsurvey.report.characters import printable_lines

    print(printable_lines(text), file=sys.stderr)


def show(text: str, export: bool = False) -> None:
    """Write a result to standard output.

    `export` marks CSV, JSON or Markdown. Unless that goes to a terminal, it is written unchanged
    in UTF-8 whatever the locale, as it would be in a file.
    """
    from sqlsurvey.report.characters import printable_lines

    output, terminal = _buffered(sys.stdout), sys.stdout.isatty()
    if isinstance(output, io.TextIOWrapper):
        if export and not terminal:
            output.reconfigure(encoding="utf-8", newline="")
        else:
            output.reconfigure(errors="backslashreplace")
    try:
        output.write(printable_lines(text) if terminal or not export else text)
        output.flush()
    except OSError as error:
        # Discard the unwritten text, or Python would flush it at exit and report the failure again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise cannot_write("to standard output", error) from None


def _buffered(stream: TextIO) -> TextIO:
    """Give the stream a buffer if it has none, as under PYTHONUNBUFFERED.

    Without one, Python raises no error when only part of a write succeeds.
    """
    if not isinstance(getattr(stream, "buffer", None), io.FileIO):
        return stream
    return open(stream.fileno(), "w", encoding=stream.encoding, closefd=False)


def check_output(arguments: argparse.Namespace, inputs: Sequence[PathLike]) -> None:
    """Refuse a wrong `--output` or `--plot` before the long work, not after it."""
    from sqlsurvey.report import check_style, format_for, plot_format

    format = getattr(arguments, "format", None)
    if "output" in arguments:
        writable(arguments.output, inputs)
        format = format_for(arguments.output, format)
    check_style(format or "table", _style(arguments))
    if "plot" not in arguments and ("kind" in arguments or "percent" in arguments):
        raise QueryError("--kind and --percent go with --plot FILE. Give that too.")
    if "plot" in arguments:
        target = writable(arguments.plot, inputs)
        plot_format(arguments.plot)
        if "output" in arguments and target == writable(arguments.output):
            raise DataError(f"--plot and --output both name {arguments.plot}. Give each its own.")


def _style(arguments: argparse.Namespace) -> "Style":
    from sqlsurvey.report import Style

    return Style(**LAYOUT.given(arguments))


def deliver(report: "Report", arguments: argparse.Namespace, inputs: Sequence[PathLike]) -> None:
    """Print, save or plot a report, as `--format`, `--output` and `--plot` ask."""
    from sqlsurvey.report import render, write, write_plot

    if "plot" in arguments:
        kind = getattr(arguments, "kind", "point")
        write_plot(report, arguments.plot, inputs, kind, "percent" in arguments)
    format, style = getattr(arguments, "format", None), _style(arguments)
    if "output" in arguments:
        write(report, arguments.output, inputs, format, style)
    elif format in (None, "table"):
        show(render(report, "table", style, shutil.get_terminal_size().columns))
    else:
        show(render(report, format, style), export=True)


def deliver_value(value: Any, arguments: argparse.Namespace, inputs: Sequence[PathLike]) -> None:
    """`deliver` for a number, or a dataclass such as a test. Either is exported as one row."""
    from sqlsurvey.basics.matching import one_row

    deliver_plain(one_row(arguments.command, value), str(value), arguments, inputs)


def deliver_plain(
    table: "pa.Table", text: str, arguments: argparse.Namespace, inputs: Sequence[PathLike]
) -> None:
    """`deliver` for a table that holds no estimates, whose printed form is `text`."""
    from sqlsurvey.report import Report

    if getattr(arguments, "format", None if "output" in arguments else "table") != "table":
        deliver(Report(table), arguments, inputs)
    elif "output" in arguments:
        with replacing(arguments.output, inputs) as temporary:
            temporary.write_text(f"{text}\n", encoding="utf-8")
    else:
        show(f"{text}\n")
