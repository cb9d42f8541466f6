"""`Engine` and `Session`: the interface that DuckDB, PostgreSQL and Spark each implement."""

import re
import tempfile
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Literal

import pyarrow as pa

from sqlsurvey.basics.safe_writing import DISK_FULL
from sqlsurvey.engines.templates import Dialect, dialect_macros, render
from sqlsurvey.errors import DataError, SurveyError, argument, warn

Kind = Literal["integer", "float", "decimal", "boolean", "text", "null", "other"]
"""A column's type, in the broad classes that the templates distinguish."""
NUMBERS = ("integer", "float", "decimal")


class OutOfMemoryError(SurveyError):
    """The engine ran out of memory, which a narrower query might not."""


class NoRoomError(DataError):
    """A script's output does not fit on its disk."""

    path = Path()

    @classmethod
    def at(cls, path: str) -> "NoRoomError":
        error = cls(f"There is no room for {path}. Free some, or write to another disk.")
        error.path = Path(path)
        return error


def closed() -> SurveyError:
    return SurveyError("This Survey is closed. Make a new one.")


def disk_is_full(reason: str) -> SurveyError:
    return SurveyError(
        f"There is no room for scratch files in {tempfile.gettempdir()}. Free some, set the "
        "environment variable TMPDIR to a larger disk, or raise "
        + argument("memory_limit")
        + f". ({reason})"
    )


@contextmanager
def resource_errors() -> Iterator[None]:
    """Name the remedy when Python's own part of a call runs out of memory or disk."""
    try:
        yield
    except MemoryError:
        raise OutOfMemoryError(
            "The tables of totals do not fit in memory. Ask for fewer domains or variables at once."
        ) from None
    except OSError as error:
        if error.errno not in DISK_FULL:
            raise
        raise disk_is_full(str(error.strerror)) from None


class Session(ABC):
    """One call's workspace. Its tables have unique names, and go when it closes.

    Queries are given as a template's name and its context, so no SQL lives in Python.
    Failures come out as a `SurveyError`, with the SQL as a note.
    """

    engine: "Engine"
    is_local = False
    """True if the engine runs in this process, so that streaming its rows costs little."""
    most_replicate_columns: int | None = None
    """How many replicates one query may have as columns, if the engine's tables are narrow."""

    def __init__(self, prefix: str = "") -> None:
        self.log: list[str] = []
        """The statements that ran, for `Estimates.sql`."""
        self.reading_log: list[str] = []
        """The statements that only made a source ready to be queried."""
        self.explainers: list[Callable[[str], SurveyError | None]] = []
        """Callbacks that take the message of a `DataError`, and may return a clearer error."""
        self._prefix = prefix
        self._uses: Counter[str] = Counter()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Log this block's statements in `reading_log` instead of `log`."""
        start = len(self.log)
        yield
        self.reading_log += self.log[start:]
        del self.log[start:]

    def render(self, template: str, /, **context: Any) -> str:
        """A template's text in this engine's dialect."""
        return render(template, self.dialect, **context)

    @property
    def dialect(self) -> Dialect:
        return self.engine.dialect

    @property
    def macros(self) -> Any:
        """The dialect's macros, for the pieces of SQL that Python puts together."""
        return dialect_macros(self.dialect)

    def bind(self, name: str, value: Any) -> str:
        """SQL for a list of texts from the data."""
        return str(self.macros.list_of([self.macros.text(one) for one in value]))

    def native(self, sql: str, columns: Sequence[str]) -> str:
        """The SQL of a checked `expression` or a quoted name, as the engine itself takes it."""
        return sql

    def schema(self, template: str, /, **context: Any) -> dict[str, Kind]:
        """The columns that a query would return. It reads no rows."""
        return self._schema(self.render(template, **context))

    def schema_and_orders(
        self, template: str, /, **context: Any
    ) -> tuple[dict[str, Kind], dict[str, tuple[str, ...]]]:
        """`schema`, and the categories of each column whose type puts them in order."""
        return self.schema(template, **context), {}

    def fetch(self, template: str, /, **context: Any) -> pa.Table:
        """Run a query whose result is small."""
        return self._fetch(self._logged(template, context))

    def numbers(self, template: str, /, **context: Any) -> pa.Table:
        """`fetch` for a result of only numbers, booleans and text, which may be quicker."""
        return self._numbers(self._logged(template, context))

    def records(self, template: str, /, **context: Any) -> list[dict[str, Any]]:
        """Run a statement that gives a few rows of numbers and text, or none."""
        return self._records(self._logged(template, context))

    def count(self, table: str) -> int:
        """How many rows a staged table has."""
        return int(self.records("engines/count", table=table)[0]["count"])

    def stream(
        self, template: str, /, **context: Any
    ) -> AbstractContextManager[pa.RecordBatchReader]:
        """Run a query whose rows are to be saved, a batch at a time."""
        return self._stream(self.render(template, **context))

    def batches(
        self, template: str, length: int, /, **context: Any
    ) -> AbstractContextManager[pa.RecordBatchReader]:
        """`stream` a local engine's rows into an estimate, `length` rows at a time."""
        raise NotImplementedError

    def threads(self) -> int:
        """How many cores a call may use in this process."""
        return 1

    def stream_in_order(
        self, steps: Mapping[str, str], names: Mapping[str, str]
    ) -> AbstractContextManager[pa.RecordBatchReader]:
        """`stream` the last step's rows, sorted by `position`. `names` maps aliases to names."""
        return self.stream("data/rows/in_order", steps=steps, names=names)

    def stage(self, template: str, /, **context: Any) -> str:
        """Keep a query's result in the engine, and give the name of its table."""
        name = self.unique(template.rpartition("/")[2])
        sql = self.render(template, **context)
        comment, query = _split_comment(sql)
        self.log.append(f"{comment}CREATE TEMP TABLE {name} AS\n{query};")
        self._stage(name, sql)
        return name

    def memory_limit(self) -> int:
        """The bytes of memory that a call may fill with rows."""
        return 2_000_000_000  # On the driver of an engine that runs elsewhere.

    @property
    def can_keep(self) -> bool:
        """True if tables can outlast the session."""
        return False

    def keep(self, table: str) -> str:
        """Copy a staged table so that it outlasts the session, and return the copy's name."""
        raise NotImplementedError

    def put(self, name: str, table: Any) -> str:
        """Make Arrow data visible to queries, and give the name of its table."""
        name = self.unique(name)
        self.log.append(f"-- {name} is a table passed in from Python.")
        self._put(name, table)
        return name

    def unique(self, name: str) -> str:
        """A name like `name` that nothing else in the engine has."""
        self._uses[name] += 1
        return f"{self._prefix}{name}_{self._uses[name]}"

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Name the column or expression at fault when a value fails, which the engines do not."""
        try:
            yield
        except DataError as error:
            explainers, self.explainers = self.explainers, []
            try:
                better = next(filter(None, (one(str(error)) for one in explainers)), None)
            finally:
                self.explainers = explainers
            if better:
                raise better from None
            raise

    def _logged(self, template: str, context: dict[str, Any]) -> str:
        sql = self.render(template, **context)
        self.log.append(f"{sql};")
        return sql

    def _numbers(self, sql: str) -> pa.Table:
        return self._fetch(sql)

    def _records(self, sql: str) -> list[dict[str, Any]]:
        return list(self._fetch(sql).to_pylist())

    @abstractmethod
    def expression(self, text: str, columns: Sequence[str]) -> tuple[str, list[tuple[str, ...]]]:
        """Check that a user's text is one row-level expression, which may use the `columns`.

        Returns its SQL in brackets, with quoted names in double quotes, and the dotted parts of
        each column reference.
        """

    @abstractmethod
    def drop(self, name: str) -> None:
        """Free a staged table before the session ends."""

    @abstractmethod
    def _schema(self, sql: str) -> dict[str, Kind]: ...

    @abstractmethod
    def _fetch(self, sql: str) -> pa.Table: ...

    @abstractmethod
    def _stream(self, sql: str) -> AbstractContextManager[pa.RecordBatchReader]: ...

    @abstractmethod
    def _stage(self, name: str, sql: str) -> None: ...

    @abstractmethod
    def _put(self, name: str, table: Any) -> None: ...


class Engine(ABC):
    """Where a survey's queries run. Several threads may each hold a session."""

    dialect: Dialect

    def __init__(self) -> None:
        self._warned: set[str] = set()

    def warn_once(self, message: str) -> None:
        """Warn about the data, unless this engine has already given the same warning."""
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    @abstractmethod
    def session(self) -> AbstractContextManager[Session]: ...

    def snapshot(self) -> AbstractContextManager[None]:
        """A block whose sessions all see the same rows, where others could change them."""
        return nullcontext()

    def column_types(self, derived: Mapping[str, str]) -> dict[str, pa.DataType]:
        """On a server, the types of the source's columns and of `derived` (SQL by name)."""
        raise NotImplementedError

    @property
    def is_strict(self) -> bool:
        """True if an overflow or a failed cast is an error."""
        return True

    @abstractmethod
    def close(self) -> None: ...


def _split_comment(sql: str) -> tuple[str, str]:
    opening = re.match(r"(--.*\n)*", sql)
    end = opening.end() if opening else 0
    return sql[:end], sql[end:]
