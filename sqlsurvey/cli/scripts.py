"""The commands `run` and `compile`, which take a SQL script."""

import argparse
import os
import re
import sys
from dataclasses import replace
from pathlib import Path

from sqlsurvey.cli.flags import Group, own_flag
from sqlsurvey.cli.opening import database_path, decoded_sql, read_sql
from sqlsurvey.cli.streams import FORMAT, show
from sqlsurvey.errors import QueryError

SCRIPT = own_flag(
    "script",
    str,
    "A script in DuckDB's SQL. By default, or as -, standard input.",
    "[FILE]",
    positional=True,
    reader=str,
    settings={"nargs": "?", "default": "-"},
)
_DATABASE = "A DuckDB database to read and write, made if need be. The default is one in memory."
RUNNING = Group("running", [SCRIPT, own_flag("database", str, _DATABASE), FORMAT])
_CHECK = (
    "Print nothing, and fail if this compiled file is out of date. Without a script, the one in "
    "the file's opening comment is compiled."
)
COMPILING = Group(
    "compiling",
    [
        replace(SCRIPT, settings={"nargs": "?", "default": ""}),
        own_flag("database", str, "A DuckDB database, opened read-only for its tables."),
        own_flag("check", str, _CHECK),
    ],
)


def run(arguments: argparse.Namespace) -> None:
    """Run a script, and show the rows of each statement that has any."""
    from sqlsurvey.engines.duckdb_database import script_connection
    from sqlsurvey.report import rows_as_text
    from sqlsurvey.surveysql.scripts.script import Script
    from sqlsurvey.surveysql.scripts.statements import split

    statements, database = split(_script(arguments.script)), database_path(arguments)
    format, gap = getattr(arguments, "format", "table"), ""
    with script_connection(database) as connection, Script.open(connection, {}) as script:
        script.names.inputs += [Path(path) for path in (arguments.script, database) if path]
        for statement in statements:
            if (rows := script.run(statement)) is not None:
                show(gap + rows_as_text(rows, format), export=format != "table")
                gap = "\n"


def compile_script(arguments: argparse.Namespace) -> None:
    """Print one plain SELECT for a script, or check that a file holds that SELECT."""
    from sqlsurvey.engines.duckdb_database import script_connection
    from sqlsurvey.surveysql.compiling.dbt import source_of
    from sqlsurvey.surveysql.scripts.compiled import compiled
    from sqlsurvey.surveysql.scripts.script import Script

    path, database = getattr(arguments, "check", None), database_path(arguments)
    stored = None if path is None else read_sql(path).replace("\r\n", "\n")
    if stored is None or arguments.script:
        text = _script(arguments.script or "-")
    elif not (text := source_of(stored)):
        raise QueryError(f"{path} does not open with the script that it was compiled from.")
    with script_connection(database, bool(database)) as opened, Script.open(opened, {}) as script:
        sql = compiled(script, text).rstrip()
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
