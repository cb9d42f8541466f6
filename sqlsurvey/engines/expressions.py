"""Check, on DuckDB's parse tree, that a user's text is one row-level expression."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NoReturn

from sqlsurvey.engines.duckdb_parser import MAX_DEPTH, DuckDBParser, ParseError
from sqlsurvey.engines.trees.nodes import (
    BoundParameter,
    ColumnPosition,
    ColumnRef,
    Lambda,
    Node,
    Star,
    Tree,
    WindowCall,
    with_depths,
)
from sqlsurvey.engines.trees.queries import Select, Subquery
from sqlsurvey.errors import QueryError

MAX_LENGTH = 100_000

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
_NOT_ROW_LEVEL: dict[type[Node], str] = {
    Subquery: "a subquery",
    WindowCall: "a window function",
    Star: "* or COLUMNS",
    BoundParameter: "a parameter",
    ColumnPosition: "a column's position",
}


def nodes(tree: Tree) -> Iterator[Node]:
    """Every expression inside a user's parse tree, parents first."""
    for node, depth in with_depths(tree):
        if depth > MAX_DEPTH:
            raise QueryError(f"An expression is nested more than {MAX_DEPTH} levels deep.")
        if node.is_expression:
            yield node


def with_macro_bodies(parts: Iterable[Node], parser: DuckDBParser) -> Iterator[Node]:
    """Some nodes, and then the expressions inside the built-in macros that they call, in turn."""
    waiting, seen = [parts], {""}
    for some in waiting:
        for node in some:
            yield node
            if (name := node.function) not in seen:
                seen.add(name)
                waiting += (nodes(parser.expressions(body)) for body in parser.macro_bodies(name))


def enclose(text: str) -> str:
    """A checked expression in brackets that a trailing comment can't swallow."""
    return f"({text}\n)" if "--" in text else f"({text})"


def parse_expression(text: str, parser: DuckDBParser) -> Node:
    """The tree of `text`, which must be one expression and nothing more."""
    if len(text) > MAX_LENGTH:
        raise QueryError(f"An expression is longer than {MAX_LENGTH:,} characters.")
    if "\0" in text:
        raise ParseError("it holds a null character")
    # Only one expression parses both ways: `a) + (b` fails bare, and `a FROM t` in brackets.
    bare = parser.parse(f"SELECT {text}")
    if len(bare) != 1 or not isinstance(bare[0], Select) or len(bare[0].items) != 1:
        raise ParseError("it is more than one expression")
    return parser.expressions(enclose(text))[0]


def refuse_part(text: str, what: str) -> NoReturn:
    raise QueryError(
        f"{text!r} uses {what}, but must depend on one row alone. "
        "Compute it in the source, or use a column or a row-level expression."
    )


def row_level_columns(expression: Node, text: str, parser: DuckDBParser) -> list[tuple[str, ...]]:
    """The names that an expression refers to, each as its dotted parts.

    Refuses an expression whose value depends on more than the row, or could differ between
    two passes over the data.
    """
    refuse = partial(refuse_part, text)
    for node in with_macro_bodies(nodes(expression), parser):
        if type(node) in _NOT_ROW_LEVEL:
            refuse(_NOT_ROW_LEVEL[type(node)])
        if not (name := node.function):
            continue
        if parser.function_kind(name) == "aggregate":
            refuse(f"the aggregate {name}()")
        if name in ("unnest", "unlist"):
            refuse(f"{name}(), which makes new rows")
        if is_volatile(name, len(node.arguments), parser):
            refuse(f"{name}(), whose value is not fixed by the data")
    return list(dict.fromkeys(_free_names(expression)))


def _free_names(tree: Tree) -> Iterator[tuple[str, ...]]:
    """The column references that are not a lambda's parameters."""
    parameters: set[int] = set()
    for node in nodes(tree):
        if isinstance(node, ColumnRef) and id(node) not in parameters:
            yield tuple(node.names)
        if isinstance(node, Lambda):
            bound = node.parameters
            parameters |= {id(n) for n in nodes(node) if n.names and n.names[0] in bound}


def is_volatile(name: str, argument_count: int, parser: DuckDBParser) -> bool:
    """Whether a function call could give another value on another pass."""
    since_now = name == "age" and argument_count == 1
    return name in _UNSTEADY or since_now or parser.function_kind(name) == "volatile"
