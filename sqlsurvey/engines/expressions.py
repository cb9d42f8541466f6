"""Check, on DuckDB's parse tree, that a user's text is one row-level expression."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NoReturn, Protocol

from sqlsurvey.engines.trees import Node as Node
from sqlsurvey.engines.trees import with_depths
from sqlsurvey.errors import QueryError

MAX_LENGTH = 100_000
MAX_DEPTH = 200

# DuckDB marks these as constant within one query only, along with all of its date arithmetic.
# A call runs several queries, and the last two read the connection's secrets.
_UNSTEADY = frozenset(
    {
        "ago",
        "current_date",
        "current_localtime",
        "current_localtimestamp",
        "current_time",
        "current_timestamp",
        "get_current_time",
        "get_current_timestamp",
        "localtime",
        "localtimestamp",
        "now",
        "today",
        "transaction_timestamp",
        "txid_current",
        "current_setting",
        "getvariable",
    }
)
_NOT_ROW_LEVEL = {
    "SUBQUERY": "a subquery",
    "WINDOW": "a window function",
    "STAR": "* or COLUMNS",
    "PARAMETER": "a parameter",
    "POSITIONAL_REFERENCE": "a column's position",
}


class ParseError(QueryError):
    """Text is not valid SQL. The message is a clause, for the caller to put in context."""


class Parser(Protocol):
    """What the check needs from DuckDB."""

    def parse(self, sql: str) -> list[Node]:
        """The SELECT statements of `sql`. Raises `ParseError` with the parser's message."""

    def text(self, expression: Node) -> str:
        """An expression's tree as SQL."""

    def function_kind(self, name: str) -> str | None:
        """One of "aggregate" and "volatile", or None for an ordinary function."""

    def macro_bodies(self, name: str) -> list[str]:
        """The definitions of a built-in macro, or nothing."""


def nodes(tree: Any) -> Iterator[Node]:
    """Every expression inside a user's parse tree, parents first."""
    for node, depth in with_depths(tree):
        if depth > MAX_DEPTH:
            raise QueryError(f"An expression is nested more than {MAX_DEPTH} levels deep.")
        yield node


def enclose(text: str) -> str:
    """A checked expression in brackets that a trailing comment can't swallow."""
    return f"({text}\n)" if "--" in text else f"({text})"


def parse_expression(text: str, parser: Parser) -> Node:
    """The tree of `text`, which must be one expression and nothing more."""
    if len(text) > MAX_LENGTH:
        raise QueryError(f"An expression is longer than {MAX_LENGTH:,} characters.")
    if "\0" in text:
        raise ParseError("it holds a null character")
    # Only one expression parses both ways: `a) + (b` fails bare, and `a FROM t` in brackets.
    bare = parser.parse(f"SELECT {text}")
    if len(bare) != 1 or len(bare[0].get("select_list", ())) != 1:
        raise ParseError("it is more than one expression")
    expression: Node = parser.parse(f"SELECT {enclose(text)}")[0]["select_list"][0]
    return expression


def refuse_part(text: str, what: str) -> NoReturn:
    raise QueryError(
        f"{text!r} uses {what}, but must depend on one row alone. "
        "Compute it in the source, or use a column or a row-level expression."
    )


def row_level_columns(expression: Node, text: str, parser: Parser) -> list[tuple[str, ...]]:
    """The names that an expression refers to, each as its dotted parts.

    Refuses an expression whose value depends on more than the row, or could differ between
    two passes over the data.
    """
    refuse = partial(refuse_part, text)

    def check(tree: Node, macros: frozenset[str]) -> None:
        for node in nodes(tree):
            if node["class"] in _NOT_ROW_LEVEL:
                refuse(_NOT_ROW_LEVEL[node["class"]])
            if node["class"] != "FUNCTION":
                continue
            name = node["function_name"].lower()
            if parser.function_kind(name) == "aggregate":
                refuse(f"the aggregate {name}()")
            if name in ("unnest", "unlist"):
                refuse(f"{name}(), which makes new rows")
            if is_volatile(node, parser):
                refuse(f"{name}(), whose value is not fixed by the data")
            if name not in macros:
                for body in parser.macro_bodies(name):
                    check(parser.parse(f"SELECT {body}")[0], macros | {name})

    check(expression, frozenset())
    return list(dict.fromkeys(_free_names(expression)))


def _free_names(tree: Any) -> Iterator[tuple[str, ...]]:
    """The column references that are not a lambda's parameters."""
    parameters: set[int] = set()
    for node in nodes(tree):
        if node["class"] == "COLUMN_REF" and id(node) not in parameters:
            yield tuple(node["column_names"])
        if node["class"] == "LAMBDA" and node["syntax_type"] != "SINGLE_ARROW":
            bound = {n["column_names"][0] for n in nodes(node["lhs"]) if "column_names" in n}
            parameters |= {id(n) for n in nodes(node) if n.get("column_names", [None])[0] in bound}


def is_volatile(call: Node, parser: Parser) -> bool:
    """Whether a function call could give another value on another pass."""
    name = call["function_name"].lower()
    since_now = name == "age" and len(call.get("arguments", ())) == 1
    return name in _UNSTEADY or since_now or parser.function_kind(name) == "volatile"
