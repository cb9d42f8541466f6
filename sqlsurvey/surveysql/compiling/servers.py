"""Compile for a server's table, with a DuckDB table or a DataFrame that has the same columns."""

from collections.abc import Collection, Sequence
from typing import Any, NoReturn

import pyarrow as pa

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.data.objects.database import NamedTable
from sqlsurvey.data.objects.spark import SparkFrame
from sqlsurvey.data.relation import Relation, ScannedTable, Standalone
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.engines.base import Kind, Session
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.duckdb_parser import parsed, parser
from sqlsurvey.engines.expressions import enclose, parse_expression, row_level_columns
from sqlsurvey.engines.postgres_expressions import in_postgres
from sqlsurvey.engines.spark_expressions import with_backticks
from sqlsurvey.engines.templates import Dialect, dialect_macros, quote
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.surveysql.compiling.clauses import KnownColumns
from sqlsurvey.surveysql.query.answering import EstimatingSelect

DIALECTS = ("duckdb", "postgres", "spark")
_TYPES = {"integer": pa.int64(), "float": pa.float64(), "text": pa.string(), "boolean": pa.bool_()}


def needs_stand_in(dataset: Dataset, dialect: Dialect) -> bool:
    """False if the survey is open where the SQL will run. Refuses a source that can't stand in."""
    own = dataset.engine.dialect
    if own not in ("duckdb", dialect):
        raise QueryError(
            f"A survey on {dialect_macros(own).title} compiles only for that server. Give "
            + argument("dialect", own)
            + "."
        )
    if own == dialect != "spark":
        return False
    if not isinstance(dataset.relation, NamedTable | SparkFrame):
        raise QueryError(
            f"SQL for {dialect_macros(dialect).title} can't read {dataset.relation.name} in that "
            "way. Open the survey on a table's name, with no options for reading it, and give a "
            "database that has the table as " + argument("connection") + "."
        )
    return True


class _ServerColumns(Standalone):
    """The stand-in's own rows, which serve only to find the types of columns and expressions."""

    def __init__(self, relation: Relation, session: Session) -> None:
        super().__init__(relation)
        self._session = session
        self.kinds: dict[str, Kind] = {}
        """The kind of each column that the query reads."""

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        columns = columns or self.columns[:1]
        scan = self._relation.scan(self._session, columns, keys)
        self.kinds = session.schema("data/rows", table=scan.table, columns=columns)
        return scan


class StandIn(Session):
    """Finds types in the session `own`. After `write_for`, it writes the server's SQL instead."""

    def __init__(self, own: Session, dataset: Dataset) -> None:
        super().__init__()
        self.engine, self.relation = own.engine, _ServerColumns(dataset.relation, own)
        self._own, self._dialect, self._table = own, own.dialect, ""
        self._types, self._path = _column_types(dataset, own), _path(dataset.relation, own)

    @property
    def dialect(self) -> Dialect:
        return self._dialect

    def write_for(self, dialect: Dialect) -> None:
        self._dialect = dialect
        values = {one: f"coded.{quote(one, dialect)}" for one in self.relation.kinds}
        for one in (one for one, kind in self.relation.kinds.items() if kind == "text"):
            values[one] = self.macros.by_code_point(values[one])
        table = ".".join(quote(part, dialect) for part in self._path)
        self._table = f"(\n{self.render('data/computed', table=table, expressions=values)}\n)"

    def render(self, template: str, /, **context: Any) -> str:
        if self._table and template == "data/rows/source":
            context["table"] = self._table
        return super().render(template, **context)

    def expression(self, text: str, columns: Sequence[str]) -> tuple[str, list[tuple[str, ...]]]:
        if self._own.dialect != "duckdb":
            return self._own.expression(text, columns)
        return enclose(text), row_level_columns(parse_expression(text, parser()), text, parser())

    def native(self, sql: str, columns: Sequence[str]) -> str:
        if self.dialect == self._own.dialect:
            return self._own.native(sql, columns)
        sql = KnownColumns(self._types, self.dialect, sql).sql(parsed(sql))
        return with_backticks(sql) if self.dialect == "spark" else in_postgres(sql, tuple(columns))

    def schema_and_orders(
        self, template: str, /, **context: Any
    ) -> tuple[dict[str, Kind], dict[str, tuple[str, ...]]]:
        return self._own.schema_and_orders(template, **context)

    def _schema(self, sql: str) -> dict[str, Kind]:
        return self._own._schema(sql)

    def _no_rows(self, *_: Any, **__: Any) -> NoReturn:
        raise QueryError(
            "The query has text where a number is needed, or a number where a condition is. The "
            "server's rows are not at hand to check, so write a CAST or a comparison."
        )

    drop = _fetch = _stream = _stage = _put = _no_rows


def group_types(
    estimating: EstimatingSelect, reader: Reader, session: Session
) -> dict[str, pa.DataType]:
    """The type of each column of the table of groups."""
    known = _column_types(estimating.dataset, session)
    types = dict.fromkeys(("domain", "grouping"), pa.int64())
    for name, figure in estimating.table.figures.items():
        types[name] = pa.int64() if figure.name == "n" else pa.float64()
    for n, key in enumerate(estimating.scope.by):
        given = reader.value(key)
        is_bare = given.sources and not given.computed and given.kind != "text"
        type_ = known[given.sources[0]] if is_bare else _TYPES.get(given.kind, pa.binary())
        shown = pa.string() if reader.label(key) else type_
        types |= {f"key_{n}": type_, f"shown_{n}": shown, f"rank_{n}": pa.int64()}
    return types


def _path(relation: Relation, session: Session) -> Sequence[str]:
    """The parts of a table's name that the user gave, in the letter case of the table itself."""
    if isinstance(relation, SparkFrame):
        return relation.name.split(".")
    parts = parsed(relation.standalone(session, ())[0].table).names
    return parts[-1 - relation.name.count(".") :]


def _column_types(dataset: Dataset, session: Session) -> dict[str, pa.DataType]:
    derived = {name: given.sql for name, given in dataset.definitions.items()}
    if not isinstance(session, DuckDBSession):
        return dataset.engine.column_types(derived)
    table = dataset.relation.standalone(session, ())[0].table
    for name, sql in derived.items():
        table = f"(SELECT *, {sql} AS {quote(name)} FROM {table})"
    rows = session.run(f"FROM {table} LIMIT 0")
    assert rows is not None
    return {field.name: field.type for field in rows.schema}
