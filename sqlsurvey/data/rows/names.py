"""Decide whether a user's text is a column's name or an expression, and find the columns in it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NoReturn

from sqlsurvey.data.relation import repeated_name
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.engines.base import Kind, Session
from sqlsurvey.engines.duckdb_parser import ParseError
from sqlsurvey.engines.templates import number, quote
from sqlsurvey.errors import QueryError, listing, suggestion


@dataclass(frozen=True)
class Input:
    """A user's column or expression as SQL, and how a query is to read it."""

    sql: str
    sources: tuple[str, ...] = ()
    """The names of the columns that `sql` reads."""
    computed: bool = False
    """True for an expression, which could fail or give NaN, and False for a bare column."""
    kind: Kind = "float"
    cast: str | None = None
    keeps_nan: bool = False
    """True to leave NaN in the column, instead of making it missing.

    Removing NaN slows a scan by a fifth, so a first scan keeps it wherever a sum would reveal it.
    """
    labels: tuple[tuple[int, str], ...] = ()
    """For a derived column, any value labels of its own."""
    is_native: bool = False
    """True if `sql` is in the engine's own spelling, and not as `Session.expression` gives it."""
    unpacked: bool = True
    """True to decompress a number before use, which pays if several sums read the number."""


def find_column(text: str, names: Sequence[str]) -> str | None:
    """The column that `text` names. Letter case matters only if several columns would match."""
    if text in names:
        return text
    found = [name for name in names if name.lower() == text.lower()]
    if len(found) > 1:
        raise QueryError(f"{text!r} could be {' or '.join(map(repr, found))}. Match its case.")
    return found[0] if found else None


@dataclass(frozen=True)
class ColumnNames:
    """The names that an expression may use."""

    session: Session
    source: str
    """The source's name in messages."""
    names: tuple[str, ...]
    repeated: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The source's `Relation.repeated`."""

    def resolve(self, column: Column) -> Input:
        """Check a column or expression without reading any row. Its `kind` is not yet set."""
        text, names = column.text, self.names
        if not isinstance(text, str):
            return Input(number(text))
        if (name := find_column(text, names)) is not None:
            return Input(quote(name), (name,))
        self._refuse_repeated(text)
        try:
            sql, references = self.session.expression(text, names)
        except ParseError as error:
            raise QueryError(
                f"{text[:200]!r} is not a column of {self.source}, nor an SQL expression: "
                f"{error}.{suggestion(text, names) or self._quoting_hint(text)}"
            ) from None
        sources = []
        for parts in references:
            name, dotted = find_column(parts[0], names), ".".join(parts)
            # Unquoted, the column api.stu would be read as the field stu of a column api.
            if name is None or find_column(dotted, names) not in (None, name):
                self._refuse_unknown(dotted, text)
            sources.append(name)
        return Input(sql, tuple(dict.fromkeys(sources)), computed=True)

    def _quoting_hint(self, text: str) -> str:
        for name in self.names:
            bare = rf"(?<![\w\"`]){re.escape(name)}(?![\w\"`])"
            if not name.isidentifier() and re.search(bare, text, re.IGNORECASE):
                return f" In an expression, write {name} as {quote(name)}."
        return ""

    def _refuse_repeated(self, name: str) -> None:
        if found := find_column(name, list(self.repeated)):
            raise repeated_name(found, self.repeated[found], self.source)

    def _refuse_unknown(self, name: str, text: str) -> NoReturn:
        self._refuse_repeated(name)
        if name in self.names or (hint := suggestion(name, self.names)) == "":
            hint = self._quoting_hint(text) or f" Its columns are {listing(self.names)}."
        if f'"{name}"' in text and not self._quoting_hint(text):
            hint += " Text takes single quotes."
        place = "" if name == text else f", in {text[:200]!r},"
        raise QueryError(f"{name!r}{place} is not a column of {self.source}.{hint}")
