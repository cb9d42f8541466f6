"""The commands `run` and `compile`, which take a SQL script."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sqlsurvey.cli.flags import Group, own_flag
from sqlsurvey.cli.opening import database_path, decoded_sql, read_sql
from sqlsurvey.cli.prompt import prompt
from sqlsurvey.cli.streams import FORMAT, show
from sqlsurvey.errors import QueryError

SCRIPT = own_flag(
    "script",
    str,
    "A script in DuckDB's SQL. By default, or as -, standard input or a prompt.",
    "[FILE]",
    positional=True,
    reader=str,
    settings={"nargs": "?", "default": "-"},
)
_DATABASE = (
    "A DuckDB database to read and write, made if need be. The default is one in memory. With a "
    "PostgreSQL URL, survey(table) opens the server's table."
)
_SET = own_flag(
    "set", Sequence[str], "The value of $NAME in the script.", "NAME=VALUE", reader=list
)
RUNNING = Group("running", [SCRIPT, own_flag("database", str, _DATABASE), _SET, FORMAT])
_CHECK = (
    "Print nothing, and fail if this compiled file is out of date. Without a script, the one in "
    "the file's opening comment is compiled."
)
COMPILING = Group(
    "compiling",
    [
        replace(SCRIPT, settings={"nargs": "?", "default": ""}),
        own_flag("database", str, "A DuckDB database or a PostgreSQL URL, read for its tables."),
        own_flag(
            "dialect",
            str,
            "The engine that is to run the SELECT: duckdb, postgres or spark.",
            "NAME",
        ),
        own_flag("check", str, _CHECK),
    ],
)


def run(arguments: argparse.Namespace) -> None:
    """Run a script, and show the rows of each statement that has any."""
    from sqlsurvey.connection import connect
    from sqlsurvey.report import rows_as_text

    is_typed = arguments.script == "-" and sys.stdin.isatty()
    script = "" if is_typed else _script(arguments.script)
    format = getattr(arguments, "format", "table")
    parameters = dict(map(_parameter, getattr(arguments, "set", ())))
    with connect(_database(arguments) or ":memory:") as database:
        database._inputs.append(Path(arguments.script))

        def run_and_show(text: str) -> None:
            tables = (rows for rows in database._each(text, parameters) if rows is not None)
            for number, rows in enumerate(tables):
                show("\n" * bool(number) + rows_as_text(rows, format), export=format != "table")

        if is_typed:
            prompt(run_and_show)
        else:
            run_and_show(script)


def _database(arguments: argparse.Namespace) -> str | None:
    """The path or the PostgreSQL URL of `--database`."""
    return database_path(arguments) or getattr(arguments, "database", None)


def _parameter(given: str) -> tuple[str, object]:
    """A value is text unless it is a number as Python would write it, so `06` keeps its zero."""
    name, equals, text = given.partition("=")
    if not (name and equals):
        raise QueryError(f"--set takes NAME=VALUE, such as year=2023, not {given!r}.")
    if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text):
        return name, float(text) if "." in text else int(text)
    return name, text


def compile_script(arguments: argparse.Namespace) -> None:
    """Print one plain SELECT for a script, or check that a file holds that SELECT."""
    from sqlsurvey.connection import connect
    from sqlsurvey.surveysql.compiling.dbt import source_of
    from sqlsurvey.surveysql.scripts.compiled import compiled

    path, database = getattr(arguments, "check", None), _database(arguments)
    stored = None if path is None else read_sql(path).replace("\r\n", "\n")
    if stored is None or arguments.script:
        text = _script(arguments.script or "-")
    elif not (text := source_of(stored)):
        raise QueryError(f"{path} does not open with the script that it was compiled from.")
    with (
        connect(database or ":memory:", read_only=bool(database)) as opened,
        opened._script() as script,
    ):
        sql = compiled(script, text, getattr(arguments, "dialect", "duckdb")).rstrip()
    if stored is None:
        show(sql + "\n", export=True)
    elif stored.rstrip() != sql.replace("\r\n", "\n"):
        raise QueryError(f"{path} is out of date. Compile its script again.")


def _script(path: str) -> str:
    if not os.path.exists(path) and re.match(r"\s*(SELECT|FROM|WITH|CREATE)\s", path, re.I):
        raise QueryError("FILE takes a script's path, not its SQL. Save it, or pipe it in.")
    if path != "-":
        return read_sql(path if os.path.exists(path) else path.removeprefix("@"))
    if sys.stdin.isatty():
        raise QueryError("Give the script's file, or pipe the script in.")
    return decoded_sql(sys.stdin.buffer.read(), "standard input")
