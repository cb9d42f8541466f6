"""The commands that take a SQL script, and a SOURCE that is in a .sql file or a database."""

import argparse
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sqlsurvey.cli.flags import Group
from sqlsurvey.cli.options import ENGINE, OUTPUT
from sqlsurvey.cli.particular import decoded_sql, read_sql
from sqlsurvey.cli.streams import check_output, show
from sqlsurvey.data.options import Query
from sqlsurvey.errors import DataError, QueryError

if TYPE_CHECKING:
    from sqlsurvey.surveysql.scripts.statements import ScriptStatement

SCRIPT = {
    "script": {
        "metavar": "[FILE]",
        "nargs": "?",
        "default": "-",
        "help": "a script in DuckDB's SQL; by default, or as -, standard input",
    }
}
RUNNING = Group(
    "running",
    {
        "database": {
            "metavar": "FILE",
            "help": "a DuckDB database to read and write, made if need be (default: one in memory)",
        },
        "format": OUTPUT.options["format"],
    },
)
COMPILING = Group(
    "compiling",
    {"database": {"metavar": "FILE", "help": "a DuckDB database, opened read-only for its tables"}},
)


def run(arguments: argparse.Namespace) -> None:
    """Run a script, and show the rows of each statement that has any."""
    from sqlsurvey.engines.duckdb_database import script_connection
    from sqlsurvey.report import rows_as_text
    from sqlsurvey.surveysql.scripts.script import Script

    statements, database = _statements(arguments.script), _database(arguments)
    format, gap = getattr(arguments, "format", "table"), ""
    with script_connection(database) as connection, Script.open(connection, {}) as script:
        script.names.inputs += [Path(path) for path in (arguments.script, database) if path]
        for statement in statements:
            if (rows := script.run(statement)) is not None:
                show(gap + rows_as_text(rows, format), export=format != "table")
                gap = "\n"


def compile_script(arguments: argparse.Namespace) -> None:
    """Print one plain SELECT for a script."""
    from sqlsurvey.engines.duckdb_database import script_connection
    from sqlsurvey.surveysql.scripts.compiled import compiled
    from sqlsurvey.surveysql.scripts.script import Script

    statements, database = _statements(arguments.script), _database(arguments)
    with script_connection(database, bool(database)) as opened, Script.open(opened, {}) as script:
        show(compiled(script, statements).rstrip() + "\n", export=True)


@contextmanager
def source_opened(arguments: argparse.Namespace) -> Iterator[None]:
    """Read a SOURCE of the form `@file.sql`, and open `--database` as `arguments.connection`."""
    with ExitStack() as stack:
        if "source" in arguments:
            given, database = arguments.source, _database(arguments)
            read = [database] if database else []
            if given.startswith("@") and not os.path.exists(given):
                read.append(given[1:])
                arguments.source = Query(read_sql(given[1:]))
            if read:
                check_output(arguments, read)
            if database:
                _open_database(arguments, database, stack)
        yield


def resources(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `Survey` that choose its engine."""
    return ENGINE.given(arguments) | {"connection": getattr(arguments, "connection", None)}


def _open_database(arguments: argparse.Namespace, path: str, stack: ExitStack) -> None:
    from sqlsurvey.engines.duckdb_database import script_connection

    limits = {name: vars(arguments).pop(name, None) for name in ("memory_limit", "threads")}
    arguments.connection = stack.enter_context(script_connection(path, True, **limits))
    if arguments.command in ("select", "allocate"):  # They take no connection.
        from sqlsurvey.data.objects.database import as_relation

        arguments.source = as_relation(arguments.source, arguments.connection)
        vars(arguments).update({name: value for name, value in limits.items() if value})


def _database(arguments: argparse.Namespace) -> str | None:
    """The database's path. Only `run` may make a new one."""
    if not getattr(arguments, "database", None):
        return None
    path: str = os.path.expanduser(arguments.database)
    if arguments.command == "run" and not os.path.exists(path):
        return path
    try:
        with open(path, "rb") as file:
            # DuckDB would open a CSV file as a database in memory, and keep nothing.
            if file.read(12)[8:] == b"DUCK":
                return path
        reason = "it is not a DuckDB database"
    except OSError as error:
        reason = error.strerror or str(error)
    raise DataError(f"Can't open the database {path}: {reason}.")


def _statements(path: str) -> list["ScriptStatement"]:
    from sqlsurvey.surveysql.scripts.statements import split

    if not os.path.exists(path) and re.match(r"\s*(SELECT|FROM|WITH|CREATE)\s", path, re.I):
        raise QueryError("FILE takes a script's path, not its SQL. Save it, or pipe it in.")
    if path != "-":
        return split(read_sql(path if os.path.exists(path) else path.removeprefix("@")))
    if sys.stdin.isatty():
        raise QueryError("Give the script's file, or pipe the script in.")
    return split(decoded_sql(sys.stdin.buffer.read(), "standard input"))
