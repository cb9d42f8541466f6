"""`Relation`, the interface of every kind of source, and checks that readers share."""

import copy
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa

from sqlsurvey.data.options import Source
from sqlsurvey.engines.base import Kind, Session
from sqlsurvey.engines.trees.queries import OwnTable, QueryNode, TableRef
from sqlsurvey.errors import DataError, QueryError, argument, listing, suggestion

Stated = TypeVar("Stated")


@dataclass(frozen=True)
class ScannedTable:
    """Some of a relation's columns, ready to be queried any number of times in one session."""

    table: str
    """SQL to follow `FROM`: a name, a table function or a bracketed query, with no alias.

    The table has each requested column, under its own name and with its final type. NaN may remain.
    """
    ids: Mapping[str, str] = field(default_factory=dict)
    """For each numeric column whose spelling tells ids apart (`06`, `1.10`), the companion column
    of `table` that holds the spelling.
    """
    labels: Mapping[str, str] = field(default_factory=dict)
    """For each column whose groups and levels show as text (a value label, or `06`), the companion
    column of `table` that holds that text.
    """
    complete: Collection[str] = ()
    """Columns that are known to have no NULL, so that one count of rows serves them all."""
    positive: Collection[str] = ()
    """The complete columns whose values are known to be all above 0."""
    kinds: Mapping[str, Kind] = field(default_factory=dict)
    """The types that are known without asking the engine."""
    spellings: Mapping[str, str] = field(default_factory=dict)
    """For each number that was read from text, the companion column of `table` that holds that
    text, for LIKE and text functions. A column in `ids` need not be repeated here.
    """
    codebooks: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    """For a column in `labels`, its declared labels by code, whether or not the codes occur."""
    orders: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """For each ordered category, its values from least to greatest. An ENUM need not be listed.

    An empty order was declared but can't be recovered, and any use of that order is an error.
    """
    stated_text: Collection[str] = ()
    """Columns that the user has stated to be text, and so are categories even if made of digits."""
    wide: Collection[str] = ()
    """Columns of whole numbers too long for BIGINT, whose products need doubles."""
    version: Hashable = None
    """A value that changes whenever the rows do, or None if the source can't tell."""

    @property
    def companions(self) -> dict[str, str]:
        """Each companion column of `table`, with the user's column that it belongs to."""
        roles = (self.ids, self.labels, self.spellings)
        return {companion: name for role in roles for name, companion in role.items()}


class UnopenedSource(OwnTable):
    """A named source of a query, which is scanned only if the query has to be run."""

    def __init__(self, columns: Sequence[str], scan: Callable[[], TableRef]) -> None:
        super().__init__("source")
        self.columns, self.scan = columns, scan


@dataclass(frozen=True)
class Definition:
    """The query that gives a relation's rows, with its views and WITH steps written out."""

    tree: QueryNode
    """Its named sources that have no definition of their own are `UnopenedSource`s."""
    run: Callable[[str], pa.Table] | None = None
    """Runs SQL on the query's own connection, if that is not the session's."""


@dataclass(frozen=True)
class RowChanges:
    """Whether a server's query dropped or repeated rows of its tables, going by its plan."""

    drops: bool
    repeats: bool


@dataclass(frozen=True)
class UserMissing:
    """The codes that say why a column of an SPSS, Stata or SAS file has no value."""

    codes: Sequence[float | str | None]
    """Each row's code or None, in the order of `ROW_NUMBER`. A letter is spelled like `.a`."""
    ranges: Sequence[tuple[Any, Any]]
    """The least and greatest of each run of codes that SPSS declares, if all the files agree."""
    labels: Mapping[float | str, str]
    is_text: bool
    """True for a column of text, and False for one of numbers."""


ROW_NUMBER = "the row's number in its files"
"""A hidden column that numbers a statistical file's rows from 0, to look up their missing codes."""


class Relation(ABC):
    """A user's data as a table. Creating one reads only its schema."""

    name: str
    """The source's name in messages."""
    columns: tuple[str, ...]
    repeated: Mapping[str, Sequence[str]] = {}
    """For each name that a file's header repeats, the positional names given to those columns."""
    paths: tuple[Path, ...] = ()
    """The local files that the relation reads, which no output may replace."""
    reading: tuple[str, ...] = ()
    """How the data is read, in short lines for `check()`."""
    stacked: str | None = None
    """For one copy of an imputed sample, the column that numbers the copies."""

    @abstractmethod
    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        """Make `columns` (exact names; possibly none) available in `session`.

        `keys` are the columns that the caller will look up in the result's `ids`, `labels` or
        `spellings`, or None for all. A text file is read faster if the spelling of the other
        columns can be dropped.
        """

    def standalone(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> tuple[ScannedTable, list[str]]:
        """`scan` for a compiled query: SQL that needs no Python, and still works when rows change.

        Returns the table and its checks, which are scalar subqueries that give NULL or stop the
        query.
        """
        raise not_standalone(self.name, "only Python can read it")

    @property
    def documentation(self) -> Mapping[str, tuple[str, Mapping[float | str, str]]]:
        """Each column's variable label and value labels, if the file declares them."""
        return {}

    @property
    def display_formats(self) -> Mapping[str, str]:
        """For each column stored by SPSS, Stata or SAS, its format, or "" if the files disagree."""
        return {}

    def user_missing(self, columns: Sequence[str]) -> Mapping[str, UserMissing]:
        """The user-missing codes of each of `columns` that has any, read into memory."""
        return {}

    def definition(
        self, session: Session, columns: Sequence[str]
    ) -> Definition | RowChanges | None:
        """The user's query or view behind the relation, able to give `columns`, if there is one."""
        return None


class Standalone(Relation):
    """Answers `scan` with another relation's `standalone`, and collects the checks."""

    def __init__(self, relation: Relation) -> None:
        self.name, self.columns, self._relation = relation.name, relation.columns, relation
        self.checks: list[str] = []

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        scan, checks = self._relation.standalone(session, columns, keys)
        self.checks += checks
        return scan


class Wrapper(Relation):
    """Passes everything but `scan` on to another relation. A subclass changes the columns."""

    def __init__(self, relation: Relation, description: str) -> None:
        """`description` is the line that `check()` adds to the relation's own."""
        self.name, self.columns, self.paths = relation.name, relation.columns, relation.paths
        self._relation, self._description, self.repeated = relation, description, relation.repeated

    @property
    def reading(self) -> tuple[str, ...]:  # type: ignore[override]
        # A text file's description changes as more of it is read.
        return (*self._relation.reading, self._description)

    @property
    def documentation(self) -> Mapping[str, tuple[str, Mapping[float | str, str]]]:
        return self._relation.documentation

    def user_missing(self, columns: Sequence[str]) -> Mapping[str, UserMissing]:
        return self._relation.user_missing(columns)

    def definition(
        self, session: Session, columns: Sequence[str]
    ) -> Definition | RowChanges | None:
        return self._relation.definition(session, columns)

    @property
    def display_formats(self) -> Mapping[str, str]:
        return self._relation.display_formats

    def standalone(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> tuple[ScannedTable, list[str]]:
        twin = copy.copy(self)
        twin._relation = inner = Standalone(self._relation)
        return twin.scan(session, columns, keys), inner.checks


class UnclearColumn(DataError):
    """A column's values can be read in two ways. The other columns can still be used."""

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


def repeated_name(name: str, columns: Sequence[str], source: str) -> DataError:
    return DataError(
        f"More than one column of {source} is named {name!r}. Use the name that each has by its "
        f"position: {listing(columns)}."
    )


def not_standalone(source: str, reason: str) -> QueryError:
    return QueryError(
        f"A query on {source} can't be compiled: {reason}. Save it as a local Parquet file or a "
        "DuckDB table and compile on that, or use " + argument("run_sql") + "."
    )


def require_unique(names: Iterable[str], source: str) -> None:
    """Raise if two columns of a source have the same name."""
    if repeated := [repr(name) for name, count in Counter(names).items() if count > 1]:
        raise DataError(
            f"More than one column of {source} is named {listing(repeated)}. "
            "Give each column a name of its own."
        )


def require_distinct_ignoring_case(columns: Sequence[str], source: str) -> None:
    """Raise if two of the columns differ only in letter case, which SQL ignores."""
    counts = Counter(name.encode().lower() for name in columns)
    if alike := [repr(name) for name in columns if counts[name.encode().lower()] > 1]:
        raise DataError(
            f"The columns {listing(alike)} of {source} differ only in letter case, so one call "
            "can't use them together. Rename one."
        )


def unused_name(name: str, taken: Iterable[str]) -> str:
    """`name`, with underscores added until it differs from all of `taken`, ignoring case."""
    lowered = {other.lower() for other in taken}
    while name.lower() in lowered:
        name += "_"
    return name


def names_column(key: str, name: str, names: Collection[str]) -> bool:
    """True if an option's `key` means the column `name`: exactly, or else ignoring letter case."""
    return key == name or (key.lower() == name.lower() and key not in names)


def by_column(
    option: str, given: Mapping[str, Stated], names: Sequence[str], source: str
) -> dict[str, Stated]:
    """An option's dict under the columns' exact names. A key that is no column is an error."""
    found, known = {}, set(names)
    for key, value in given.items():
        alike = [key] if key in known else [n for n in names if names_column(key, n, known)]
        if len(alike) != 1:
            hint = suggestion(key, names) or f" Its columns are {listing(names)}."
            raise QueryError(
                argument(option) + f" names {key!r}, which is not a column of {source}.{hint}"
            )
        found[alike[0]] = value
    return found


def stated_type(options: Source, name: str, names: Collection[str]) -> str | None:
    """The type that the user gave the column `name`. `names` are all the source's columns."""
    types = options.types or {}
    return next((types[key] for key in types if names_column(key, name, names)), None)


def reject_other_options(options: Source, source: str, *allowed: str) -> None:
    """Raise if an option of `Source` is set that does not apply to this kind of source.

    `source` describes the source in the message. `path`, `missing` and `types` are always allowed.
    """
    for option in fields(options):
        applies = option.name in ("path", "missing", "types", *allowed)
        if not applies and getattr(options, option.name) != option.default:
            raise QueryError(argument(option.name) + f" does not apply to {source}. Leave it out.")
