"""Use DuckDB to parse SQL into trees, to turn trees back into SQL, and to look up functions."""

import os
import secrets
import threading
from contextlib import suppress
from functools import cache, cached_property, lru_cache
from itertools import pairwise
from typing import Any

import duckdb

from sqlsurvey.engines.duckdb_database import abandon
from sqlsurvey.engines.templates import render
from sqlsurvey.engines.trees.nodes import (
    Case,
    Cast,
    FunctionCall,
    Node,
    filled,
    reference,
    rewritten,
    with_depths,
)
from sqlsurvey.engines.trees.queries import QueryNode, Select, Subquery, from_json, select, to_json
from sqlsurvey.errors import QueryError

MAX_DEPTH = 200
"""How many levels deep a user's expression may be nested."""
_PRINTED_AT_ONCE = 50
"""How many levels of expressions DuckDB is given to print. It refuses JSON over 256 levels deep."""
_LONGEST_KEPT = 10_000
"""A statement of more characters than this is not cached."""


class ParseError(QueryError):
    """Text is not valid SQL. The message is a clause, for the caller to put in context."""


class DuckDBParser:
    """Parses SQL without running it. Threads may share one."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._lock = threading.Lock()

    def _rows(self, sql: str, *parameters: str) -> list[tuple[Any, ...]]:
        statement = self.statement(sql)
        with self._lock:
            rows: list[tuple[Any, ...]] = self._connection.execute(statement, parameters).fetchall()
        return rows

    def _serialized(self, sql: str) -> str:
        return str(self._rows("SELECT json_serialize_sql(?)", sql)[0][0])

    def statement(self, sql: str) -> Any:
        """The text or the parsed statement to give a connection, to run `sql`."""
        return sql

    def parse(self, sql: str) -> list[QueryNode]:
        """The parse tree of each statement in `sql`."""
        try:
            answer = from_json(self._serialized(sql))
        except RecursionError:
            raise ParseError(f"it is nested more than {MAX_DEPTH} levels deep") from None
        except (duckdb.Error, UnicodeError) as error:
            raise ParseError(str(error)) from None
        if isinstance(answer, str):
            raise ParseError(answer.splitlines()[0])
        return answer

    def expressions(self, sql: str) -> list[Node]:
        """The trees of the expressions in a select list, which is given without SELECT."""
        statements = self.parse(f"SELECT {sql}")
        return [item for one in statements if isinstance(one, Select) for item in one.items]

    def text(self, expression: Node) -> str:
        """Turn an expression's tree back into SQL."""
        levels = with_depths(expression, lambda node: not isinstance(node, Subquery))
        deep = {id(node) for node, depth in levels if depth == _PRINTED_AT_ONCE}
        parts: dict[str, str] = {}

        def set_aside(node: Node) -> Node | None:
            if id(node) not in deep or not (
                isinstance(node, FunctionCall | Case | Cast) or node.operator
            ):
                return None
            name = f"part_{secrets.token_hex(8)}"
            parts[name] = self.text(node)
            return reference(name).but(alias=node.alias)

        shallow = rewritten(expression, set_aside) if deep else expression
        sql = self.query_text(select([shallow.but(alias="")])).removeprefix("SELECT ")
        for name, part in parts.items():
            sql = sql.replace(name, part)
        return sql

    def query_text(self, query: QueryNode) -> str:
        """Turn a whole query's tree back into SQL."""
        try:
            return str(self._rows("SELECT json_deserialize_sql(?)", to_json(query))[0][0])
        except (duckdb.Error, RecursionError):
            raise QueryError(
                "An expression or a query is nested too deeply. Split it up."
            ) from None

    def value(self, sql: str) -> object:
        """The value of an expression that reads no table."""
        try:
            return self._rows(f"SELECT {sql}")[0][0]
        except duckdb.Error as error:
            raise QueryError(str(error)) from None

    def check(self, sql: str) -> None:
        """Raise `ParseError` unless the text is valid SQL, of any kind of statement."""
        try:
            with self._lock:
                self._connection.extract_statements(sql)
        except duckdb.ParserException as error:
            raise ParseError(str(error).removeprefix("Parser Error: ").splitlines()[0]) from None
        except duckdb.Error:
            pass  # Some statements look at the database or at files even to be split.

    @staticmethod
    def tokens(sql: str) -> list[tuple[int, str]]:
        """Each token's place in characters, and its text. Comments are left out."""
        data, found, place = sql.encode(), [], 0
        tokens = [(0, duckdb.token_type.comment), *duckdb.tokenize(sql)]
        for (start, kind), (end, _) in pairwise([*tokens, (len(data), None)]):
            text = data[start:end].decode()
            if kind != duckdb.token_type.comment and text.strip():
                found.append((place, text.rstrip()))
            place += len(text)
        return found

    @cached_property
    def _functions(self) -> dict[str, tuple[str | None, list[str]]]:
        """Each function's kind and, for a macro, its definitions, by name."""
        rows = self._rows(render("engines/dialects/duckdb_functions", "duckdb"))
        return {name: (kind, bodies or []) for name, kind, bodies in rows}

    def function_kind(self, name: str) -> str | None:
        """One of "aggregate" and "volatile", or None for an ordinary function."""
        return self._functions.get(name, (None, []))[0]

    def macro_bodies(self, name: str) -> list[str]:
        """The definitions of a built-in macro, or an empty list for any other function."""
        return self._functions.get(name, (None, []))[1]


class _RememberingParser(DuckDBParser):
    """Caches recent parses, since small calls run the same statements again and again."""

    def __init__(self, connection: Any) -> None:
        super().__init__(connection)
        self._last_serialized = lru_cache(16)(super()._serialized)
        self._last_statements = lru_cache(64)(self._parsed_statement)

    def _serialized(self, sql: str) -> str:
        return self._last_serialized(sql)

    def statement(self, sql: str) -> Any:
        return self._last_statements(sql) if len(sql) <= _LONGEST_KEPT else sql

    def _parsed_statement(self, sql: str) -> Any:
        with suppress(duckdb.Error), self._lock:
            if len(statements := self._connection.extract_statements(sql)) == 1:
                return statements[0]
        return sql


@cache
def parser() -> DuckDBParser:
    """The parser that the whole process shares, on a connection that sees no data."""
    return _RememberingParser(
        duckdb.connect(config={"threads": 1, "enable_external_access": False})
    )


@lru_cache(256)
def _shared_tree(sql: str) -> Node:
    return parser().expressions(sql)[0]


def parsed(sql: str, /, **values: Node) -> Node:
    """A new tree of one expression, with `values` in place of the columns of their names."""
    return filled(_shared_tree(sql), **values)


def constant_sql(value: Any) -> str:
    """A Python value, such as a date or a list, as DuckDB would write it."""
    try:
        return str(duckdb.ConstantExpression(value))
    except (duckdb.Error, TypeError):
        raise QueryError(f"A {type(value).__name__} can't be a value in SQL.") from None


def _forget_parser() -> None:
    """Make a forked child create its own parser, since it can't use its parent's connection."""
    if parser.cache_info().currsize:
        abandon(parser())
        parser.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parser)
