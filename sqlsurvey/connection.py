"""A DuckDB database in which surveys are tables, as a connection that follows PEP 249."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pyarrow as pa

from sqlsurvey import report, results
from sqlsurvey.basics.arguments import checks_arguments
from sqlsurvey.basics.extras import require
from sqlsurvey.engines.duckdb import DuckDBEngine, register, unregister
from sqlsurvey.engines.duckdb_database import script_connection
from sqlsurvey.engines.postgres import is_postgres
from sqlsurvey.engines.templates import quote
from sqlsurvey.errors import QueryError, SurveyError, counted, require_choice, suggestion
from sqlsurvey.survey import Survey
from sqlsurvey.surveysql.query.contents import Content, content
from sqlsurvey.surveysql.scripts.methods import Methods
from sqlsurvey.surveysql.scripts.names import Surveys
from sqlsurvey.surveysql.scripts.script import Script
from sqlsurvey.surveysql.scripts.statements import split

if TYPE_CHECKING:
    import pandas
    import polars

_SHOWN_ROWS = 40


def connect(
    database: Any = ":memory:", /, *, read_only: bool = False, **surveys: Any
) -> Connection:
    """Open a database in which a SELECT that aggregates a survey estimates.

    Args:
        database: The path of a DuckDB file, which is made if need be, or a DuckDB connection.
            With a PostgreSQL URL or connection, `survey(table)` opens the server's table, and
            the rest of a script runs in memory.
        read_only: Whether to leave the file as it is. Views are then temporary.
        **surveys: Each is a table under its name, as for `register`.

    Example:
        db = connect(s=nhanes)
        db.sql("SELECT avg(HI_CHOL), se(avg(HI_CHOL)) FROM s WHERE race = $race", {"race": 1})
    """
    return Connection(database, read_only, surveys)


def require_distinct_names(names: Iterable[str]) -> None:
    """Refuse tables whose names differ only in case, of which SQL would see the last alone."""
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(name.lower(), name)) != name:
            raise QueryError(f"In SQL, {other} and {name} are the same name. Rename one of them.")


@checks_arguments
class Connection:
    """A connection from `connect`. It follows PEP 249, and is a context manager."""

    def __init__(self, database: Any, read_only: bool, tables: Mapping[str, Any]) -> None:
        require_choice("read_only", read_only, (True, False))
        self._closing, self._is_open = ExitStack(), True
        self._inputs: list[Path] = []
        server = database if is_postgres(database) else None
        if server:
            database, read_only = ":memory:", False
        if isinstance(database, str | os.PathLike):
            path = os.path.expanduser(database)
            self._inputs.append(Path(path))
            database = self._closing.enter_context(script_connection(path, read_only))
        elif read_only:
            raise QueryError("read_only is for a path. Open your own connection read-only.")
        DuckDBEngine(database).close()  # It refuses anything but a DuckDB connection.
        self._database = database
        self._surveys = Surveys(Methods(Survey, vars(results)), server=server)
        self._closing.callback(self._surveys.close)
        self._closing.callback(self._drop_borrowed_views)
        try:
            require_distinct_names(tables)
            for name, table in tables.items():
                self.register(name, table)
        except BaseException:
            self.close()
            raise

    def sql(
        self, script: str, parameters: Mapping[str, Any] | Sequence[Any] | None = None
    ) -> SqlResult | None:
        """Run a script, and give its last statement's rows if it has any.

        Args:
            script: The text of one or more statements, in DuckDB's SQL.
            parameters: A dict with the value of each `$name`, or a list with that of each `?` in
                the last statement.
        """
        *_, rows = [None, *self._each(script, parameters)]
        return None if rows is None else SqlResult(rows)

    def execute(
        self, script: str, parameters: Mapping[str, Any] | Sequence[Any] | None = None
    ) -> Cursor:
        """Run a script as `sql` does, and give a cursor on its last statement's rows.

        Args:
            script: As for `sql`.
            parameters: As for `sql`.
        """
        return self.cursor().execute(script, parameters)

    def executemany(self, script: str, parameters: Iterable[Any]) -> Cursor:
        """Run a script once with each set of parameters.

        Args:
            script: As for `sql`.
            parameters: A dict or a list for each run.
        """
        return self.cursor().executemany(script, parameters)

    def cursor(self) -> Cursor:
        """A cursor of PEP 249. It shares the connection's temporary objects and variables."""
        self._require_open()
        return Cursor(self)

    def survey(self, name: str) -> Survey:
        """The survey of a view, with the view's columns, and its filter as a subpopulation.

        Args:
            name: The view's name, with any schema.
        """
        with self._script() as script:
            names, given = script.names, str(name)
            view = names.view([given]) or names.view([p.strip('"') for p in given.split(".")])
            if not view or content(view) != Content.SURVEY:
                hint = suggestion(given, names.survey_names() - {"survey", "unweighted"})
                raise QueryError(f"{given} is not a survey, or a view of a survey's rows.{hint}")
            return Survey._of(names.dataset(view))

    def register(self, name: str, value: Any) -> None:
        """Make a `Survey`, a frame or Arrow data a table, for as long as the connection is open.

        Args:
            name: The table's name. It hides any table or view of that name in the database.
            value: The survey or the rows.
        """
        self._require_open()
        if not (isinstance(name, str) and name):
            raise QueryError(f"A table's name is text, unlike {name!r}.")
        if isinstance(value, Survey):
            self._surveys.given[name.lower()] = value._dataset
            return
        register(self._database, name, value)
        self._surveys.given.pop(name.lower(), None)
        self._closing.callback(unregister, self._database, name)

    def commit(self) -> None:
        """End any transaction that a script has begun, and keep its changes."""
        with self._script() as script:
            script.session.end_transaction(keep=True)

    def rollback(self) -> None:
        """End any transaction that a script has begun, and undo its changes."""
        with self._script() as script:
            script.session.end_transaction(keep=False)

    def close(self) -> None:
        """Close the database. A DuckDB connection of your own stays open."""
        self._closing.close()
        self._is_open = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _each(self, script: object, parameters: Any = None) -> Iterator[pa.Table | None]:
        """Run a script's statements, and give the rows of each as it ends."""
        statements = split(script, parameters)
        with self._script() as running:
            yield from map(running.run, statements)

    @contextmanager
    def _script(self) -> Iterator[Script]:
        self._require_open()
        with Script.open(self._database, self._surveys) as script:
            script.names.inputs += self._inputs
            yield script

    def _require_open(self) -> None:
        if not self._is_open:
            raise SurveyError("This connection is closed. Make a new one with connect.")

    def _drop_borrowed_views(self) -> None:
        for name in self._surveys.borrowed_views:
            with suppress(SurveyError), self._script() as script:
                script.session.run(f"DROP VIEW IF EXISTS temp.{quote(name)}")


class SqlResult:
    """The rows of a statement. They print, and show in a notebook."""

    def __init__(self, table: pa.Table) -> None:
        self._table = table

    def to_arrow(self) -> pa.Table:
        """The rows, with every digit."""
        return self._table

    def to_pandas(self) -> pandas.DataFrame:
        """The rows as a pandas frame."""
        require("pandas", "to_pandas")
        return self._table.to_pandas()

    def to_polars(self) -> polars.DataFrame:
        """The rows as a Polars frame."""
        frame: polars.DataFrame = require("polars", "to_polars").from_arrow(self._table)
        return frame

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        return (report.rows_as_text(self._table[:_SHOWN_ROWS], "table") + self._more).rstrip()

    def _repr_html_(self) -> str:
        return report.rows_as_html(self._table[:_SHOWN_ROWS]) + self._more

    @property
    def _more(self) -> str:
        more = len(self) - _SHOWN_ROWS
        return f"And {counted(more, 'more row')}." if more > 0 else ""


class Cursor:
    """A cursor of PEP 249."""

    arraysize = 1

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.description: list[tuple[Any, ...]] | None = None
        self.rowcount = -1
        self._rows: Iterator[tuple[Any, ...]] = iter(())
        self._is_open = True

    def execute(self, script: str, parameters: Any = None) -> Self:
        if not self._is_open:
            raise SurveyError("This cursor is closed. Make a new one.")
        self.description, self.rowcount, self._rows = None, -1, iter(())
        if (result := self.connection.sql(script, parameters)) is not None:
            table = result.to_arrow()
            self.description = [
                (field.name, str(field.type), *[None] * 5) for field in table.schema
            ]
            self.rowcount = len(table)
            columns = (
                [one.to_pylist() for one in batch.columns] for batch in table.to_batches(2048)
            )
            self._rows = (row for batch in columns for row in zip(*batch, strict=True))
        return self

    def executemany(self, script: str, parameters: Iterable[Any]) -> Self:
        for one in parameters:
            self.execute(script, one)
        return self

    def fetchone(self) -> tuple[Any, ...] | None:
        return next(self._rows, None)

    def fetchmany(self, size: int | None = None) -> list[tuple[Any, ...]]:
        return list(islice(self._rows, self.arraysize if size is None else size))

    def fetchall(self) -> list[tuple[Any, ...]]:
        return list(self._rows)

    def setinputsizes(self, sizes: object) -> None:
        """PEP 249 lets this do nothing."""

    def setoutputsize(self, size: object, column: object = None) -> None:
        """PEP 249 lets this do nothing."""

    def close(self) -> None:
        self._is_open, self._rows = False, iter(())

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return self._rows

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
