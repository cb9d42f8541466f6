"""A table, a view or a SELECT in a PostgreSQL server."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from sqlsurvey.data.options import Query
from sqlsurvey.data.queries.select import looks_like_sql
from sqlsurvey.data.queries.views import find_table
from sqlsurvey.data.relation import (
    Relation,
    RowChanges,
    ScannedTable,
    require_distinct_ignoring_case,
    require_unique,
)
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.postgres import PostgresEngine, PostgresSession
from sqlsurvey.engines.postgres_types import is_text
from sqlsurvey.engines.templates import quote
from sqlsurvey.errors import DataError, QueryError, suggestion

_KEEPING_ROWS = (
    *("Seq Scan", "Subquery Scan", "CTE Scan", "Values Scan", "Function Scan", "Foreign Scan"),
    *("Result", "Append", "Sort", "Hash", "Materialize", "WindowAgg", "Aggregate"),
)
"""The steps of a plan that lose no row but by a filter. An aggregate makes new units."""


class PostgresRows(Relation):
    """Rows that stay in the server."""

    def __init__(self, source: str | Query, engine: PostgresEngine) -> None:
        with engine.session() as session:
            if isinstance(source, Query) or looks_like_sql(source):
                self.name, self.reading, self._is_stored = "the query", ("a query",), False
                self.table = _one_select(source, session)
            else:
                self._find(source, session)
            described = session.described(f"SELECT * FROM {self.table} AS source_table")
            texts = {one.name: one.type_code for one in described if is_text(one)}
            enums = session.records("data/postgres/enums", types=[0, *texts.values()])
        self.columns, self._texts = tuple(one.name for one in described), texts
        require_unique(self.columns, self.name)
        orders = {n: [e["category"] for e in enums if e["type"] == t] for n, t in texts.items()}
        self._orders = {name: order for name, order in orders.items() if order}

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        assert isinstance(session, PostgresSession)
        scan, shared = self.standalone(session, columns, keys)[0], session.transaction
        if self._is_stored and shared.has_snapshot:
            return scan
        # A view may be slow or random, and without a snapshot a table may change between passes.
        name, held = shared.copies.get(self.table, ("", ()))
        if not name or not {*columns} <= {*held}:
            held = list(dict.fromkeys([*held, *columns]))
            name = session.stage("data/rows", table=self._selected(session, held), columns=())
            shared.copies[self.table] = name, held
        return ScannedTable(name, orders=scan.orders)

    def standalone(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> tuple[ScannedTable, list[str]]:
        require_distinct_ignoring_case(columns, self.name)
        orders = {name: self._orders[name] for name in columns if name in self._orders}
        return ScannedTable(self._selected(session, columns), orders=orders), []

    def definition(self, session: Session, columns: Sequence[str]) -> RowChanges | None:
        assert isinstance(session, PostgresSession)
        if self._is_stored:
            return None
        with session.undone():
            session.records("data/postgres/unpruned")
            explain = "EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON)"
            [([found],)] = session.execute(f"{explain} SELECT * FROM {self.table} AS given")[1]
        changes = set(_changes(found["Plan"]))
        return RowChanges(drops="drops" in changes, repeats="repeats" in changes)

    def _find(self, name: str, session: Session) -> None:
        entries = session.records("data/postgres/tables")
        exact = [e for e in entries if e["table_name"] == name.rpartition(".")[2].strip('"')]
        if not (entry := find_table(name, exact) or find_table(name, entries)):
            known = ["{schema_name}.{table_name}".format(**one) for one in entries]
            known += [one["table_name"] for one in entries if one["searched"]]
            raise DataError(f"The server has no table or view {name}.{suggestion(name, known)}")
        parts, self._is_stored = (entry["schema_name"], entry["table_name"]), not entry["is_view"]
        self.name, self.table = name, ".".join(map(quote, parts))
        self.reading = (f"the PostgreSQL {'table' if self._is_stored else 'view'} {name}",)

    def _selected(self, session: Session, columns: Sequence[str]) -> str:
        values = {name: f"coded.{quote(name)}" for name in columns or self.columns[:1]}
        values |= {n: session.macros.by_code_point(values[n]) for n in values if n in self._texts}
        return f"(\n{session.render('data/computed', table=self.table, expressions=values)}\n)"


def _one_select(source: str | Query, session: PostgresSession) -> str:
    if isinstance(source, Query) and source.sources:
        raise QueryError("A query on PostgreSQL reads only the server's tables. Name no source.")
    sql = (source.sql if isinstance(source, Query) else source).rstrip("; \t\r\n")
    # Only one whole query is valid both here and in brackets.
    session.execute(f"EXPLAIN {sql}")
    return f"({sql}\n)"


def _changes(step: Mapping[str, Any]) -> Iterator[str]:
    """Whether a plan that has run dropped or repeated any rows of the tables that it keeps."""
    inputs = [
        one
        for one in step.get("Plans", ())
        if one["Parent Relationship"] != "SubPlan"
        and (one["Parent Relationship"] != "InitPlan" or one["Subplan Name"].startswith("CTE"))
    ]
    is_cut = any(key.endswith((" Cond", "One-Time Filter", "Run Condition")) for key in step)
    if step.get("Rows Removed by Filter"):
        yield "drops"
    if kind := step.get("Join Type"):
        sides = [one for one in inputs if one["Parent Relationship"] in ("Outer", "Inner")]
        larger = max(sides, key=lambda side: side["Actual Rows"])
        kept = {"Left": sides[0], "Right": sides[1]}.get(kind, larger)
        inputs = [one for one in inputs if one is kept or one not in sides]
        if step["Actual Rows"] > kept["Actual Rows"]:
            yield "repeats"
        # An inner join could drop as many rows as it repeats.
        elif kind not in ("Left", "Right") and (
            step["Actual Rows"] < kept["Actual Rows"]
            or not (step.get("Inner Unique") and kept is sides[0])
        ):
            yield "drops"
    elif step["Node Type"] == "ProjectSet":
        yield "repeats"
    elif is_cut or step["Node Type"] not in _KEEPING_ROWS:
        yield "drops"
    for one in inputs:
        yield from _changes(one)
