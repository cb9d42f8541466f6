"""Tell which expressions aggregate, and write expressions as SQL and as titles."""

import re
from functools import lru_cache
from typing import TypeGuard

from sqlsurvey.engines.duckdb_parser import ParseError, parser
from sqlsurvey.engines.expressions import with_macro_bodies
from sqlsurvey.engines.trees.nodes import FunctionCall, Node, walk
from sqlsurvey.engines.trees.queries import QueryNode

OWN_AGGREGATES = ("gini", "poverty", "share_ratio")
"""Aggregates that DuckDB does not have."""
_LONGEST_TIDIED = 1_000
"""Each bracket takes a parse, and nobody reads a longer title."""
_RESPELLINGS = (
    (r"count_star\(\)", "count(*)"),
    (r'"(\w+)"\(', r"\1("),
    (r"CASE  WHEN", "CASE WHEN"),
    (r"list_value\(([^()]*)\)", r"[\1]"),
)
_PIECES = re.compile(r"""'[^']*'|"[^"]*"|\w+\(?|.""", re.DOTALL)
"""Quoted text, a word with the bracket that makes it a call, or any one character."""


def is_aggregate(node: Node) -> TypeGuard[FunctionCall]:
    """True for a call of an aggregate, or of a built-in macro that aggregates, like `geomean`."""
    calls = (one.function for one in with_macro_bodies([node], parser()) if one.function)
    return node.function in OWN_AGGREGATES or any(
        parser().function_kind(name) == "aggregate" for name in calls
    )


def has_aggregate(node: Node) -> bool:
    """True if an expression aggregates. An aggregate inside a subquery does not count."""
    return any(map(is_aggregate, walk(node, lambda part: not isinstance(part, QueryNode))))


def sql_of(node: Node) -> str:
    """An expression as SQL, by which two spellings of it compare equal."""
    return parser().text(node)


def title_of(node: Node) -> str:
    """An expression's name in a result or a message."""
    return node.bare_name or as_written(node)


def as_written(node: Node) -> str:
    """An expression as SQL, as a person would write it."""
    return _tidied(sql_of(node))


@lru_cache(1024)
def _tidied(sql: str) -> str:
    """Respell what DuckDB prints, and drop its brackets, wherever it reads the result the same."""
    if len(sql) > _LONGEST_TIDIED:
        return sql
    meaning, said = _meaning(sql), sql
    for pattern, plain in _RESPELLINGS:
        if (tried := re.sub(pattern, plain, said)) != said and _meaning(tried) == meaning:
            said = tried
    pieces, opened = _PIECES.findall(said), []
    for end, piece in enumerate(pieces):
        if piece.endswith("("):
            opened.append(end)
        elif piece == ")" and opened and pieces[start := opened.pop()] == "(":
            kept = ["" if place in (start, end) else p for place, p in enumerate(pieces)]
            if _meaning("".join(kept)) == meaning:
                pieces = kept
    return "".join(pieces)


def _meaning(sql: str) -> str | None:
    try:
        [node] = parser().expressions(sql)
    except (ParseError, ValueError):
        return None
    return None if node.alias else sql_of(node)
