"""Find a connection's tables and views by name, and write out the views that a query reads."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import pyarrow as pa

from sqlsurvey.engines.base import Session
from sqlsurvey.engines.duckdb_parser import ParseError, parser
from sqlsurvey.engines.templates import quote
from sqlsurvey.engines.trees.nodes import Node
from sqlsurvey.engines.trees.queries import (
    QueryNode,
    TableName,
    TableRef,
    as_table,
    expanded,
    in_place_of,
    named_table,
)
from sqlsurvey.errors import DataError, listing

_PART = r'"(?:[^"]|"")+"|[^".]+'
_VIEW = re.compile(r'(?:"[^"]*"|[^"(])*?(?:\(((?:"[^"]*"|[^")])*)\))? AS (.*)', re.DOTALL)
"""CREATE VIEW as DuckDB spells it. The groups are any list of columns, and the query."""
Entry = dict[str, Any]
"""A row of `data/tables`."""


def catalogue(session: Session) -> list[Entry]:
    """Every table and view that the connection has."""
    logged = len(session.log)
    entries: list[Entry] = session.fetch("data/tables").to_pylist()
    del session.log[logged:]
    return entries


def find_table(name: str, entries: Sequence[Entry]) -> Entry | None:
    """Resolve a name as SQL would, or failing that as a literal table name. None if there is none.

    DuckDB is not asked, since for an unknown name it would read a file or a Python variable.
    """
    readings = [[name]]
    if re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART})){{0,2}}", name):
        written = re.findall(_PART, name)
        readings.insert(0, [p[1:-1].replace('""', '"') if p[0] == '"' else p for p in written])
    for parts in readings:
        found = [entry for entry in entries if _matches_name(entry, [p.lower() for p in parts])]
        found = [entry for entry in found if entry["rank"] == min(e["rank"] for e in found)]
        if len(found) > 1:
            names = listing([".".join(full_name(entry)) for entry in found])
            raise DataError(f"{name} could be {names}. Give its full name.")
        if found:
            return found[0]
    return None


def full_name(entry: Entry) -> tuple[str, str, str]:
    """The database, schema and table names of an entry."""
    return entry["database_name"], entry["schema_name"], entry["table_name"]


def _matches_name(entry: Entry, parts: Sequence[str]) -> bool:
    """True if a name with these lower-case dotted parts can refer to the entry."""
    database, schema, table = (part.lower() for part in full_name(entry))
    names = [[database, schema, table]]
    if entry["searched"]:
        names += [[table], [schema, table], [database, table]]
    if entry["in_current_database"]:
        names.append([schema, table])
    if schema == "main":
        names.append([database, table])
    return parts in names


def written_out(
    query: QueryNode, sources: Mapping[str, TableRef], entries: Callable[[], pa.Table] | None
) -> QueryNode:
    """A query in which each WITH step, named source and view has become a subquery.

    `entries` gives the rows of `data/tables`, and is None if the connection is not the user's.
    """

    @cache
    def known() -> list[Entry]:
        return entries().to_pylist() if entries else []

    def table(part: Node, schema: Sequence[str] = ()) -> Node | None:
        if not isinstance(part, TableName) or part.version:
            return None
        # A view looks for a name in its own schema first.
        path = part.path
        names = (".".join(map(quote, [*before, *path])) for before in (schema, schema[:1], ()))
        entry = next(filter(None, (find_table(name, known()) for name in names)), None)
        if not entry:
            return None
        whole = full_name(entry)
        try:
            [(columns, sql)] = _VIEW.findall(entry["definition"] or "")
            [view] = parser().parse(sql)
        except (ValueError, ParseError):  # A table, or a view of a Python object.
            return in_place_of(part, named_table(*whole))
        listed = parser().expressions(columns) if columns else []
        view = expanded(view, {}, lambda inner: table(inner, whole[:2]))
        return in_place_of(part, as_table(view, [item.names[0] for item in listed]))

    return expanded(query, sources, table)
