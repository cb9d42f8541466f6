"""Read and rewrite DuckDB's parse trees."""

import json
import re
from functools import lru_cache

from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.expressions import Node, ParseError, nodes
from sqlsurvey.engines.trees import arguments as arguments
from sqlsurvey.engines.trees import bare_name as bare_name
from sqlsurvey.engines.trees import function_name as function_name
from sqlsurvey.engines.trees import reference as reference
from sqlsurvey.engines.trees import rewritten as rewritten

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


def either(conditions: list[Node]) -> Node:
    return {"class": "CONJUNCTION", "type": "CONJUNCTION_OR", "alias": "", "children": conditions}


def is_plain_call(call: Node) -> bool:
    """Whether `arguments` has them all in order, unlike `x.count()` or `pow(b := 2, a := x)`."""
    qualifiers = [part.lower() for part in call["qualified_name"]["path"][:-1]]
    return qualifiers in ([], ["main"]) and not any(a.get("name") for a in call["arguments"])


def number(node: Node) -> float | None:
    """The value of a literal number."""
    literal = node.get("literal", {})
    is_number = literal.get("kind") in ("INTEGER", "NUMERIC")
    return float(literal["text"].replace("_", "")) if is_number else None


def is_aggregate(node: Node) -> bool:
    name = function_name(node)
    if not name or name in OWN_AGGREGATES or parser().function_kind(name) == "aggregate":
        return bool(name)
    bodies = [parser().parse(f"SELECT {body}")[0] for body in parser().macro_bodies(name)]
    return any(function_name(n) != name and is_aggregate(n) for n in nodes(bodies))


def has_aggregate(node: Node) -> bool:
    """True if an expression aggregates. What a subquery in it does is the subquery's own affair."""
    inner = {
        id(one) for part in nodes(node) if "subquery" in part for one in nodes(part["subquery"])
    }
    return any(is_aggregate(part) for part in nodes(node) if id(part) not in inner)


def text(node: Node) -> str:
    """An expression as SQL, by which two spellings of it compare equal."""
    return parser().text(rewritten(node, _without_surveys))


def _without_surveys(part: Node) -> Node | None:
    """A subquery in which each survey is a table's name, which DuckDB can print."""
    if "subquery" not in part:
        return None
    table = parser().parse("FROM survey")[0]["from_table"]

    def named(one: Node) -> Node:
        name = one.get("alias") or "survey"
        is_survey = one.get("type") == "SURVEY"
        return (
            table | {"table_name": name, "qualified_name": {"path": [name]}} if is_survey else one
        )

    return dict(json.loads(json.dumps(part, default=lambda _: None), object_hook=named))


def title(node: Node) -> str:
    """What a result or a message calls an expression."""
    return bare_name(node) or written(node)


def written(node: Node) -> str:
    """An expression as SQL, as a person would write it."""
    return _tidied(text(node))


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
        [node] = parser().parse(f"SELECT {sql}")[0]["select_list"]
    except (ParseError, ValueError):
        return None
    return None if node["alias"] else text(node)


def parsed(sql: str) -> Node:
    """The tree of one expression."""
    return dict(parser().parse(f"SELECT {sql}")[0]["select_list"][0])


def signed_number(node: Node) -> float | None:
    """The value of a literal number, with any minus sign."""
    if function_name(node) == "-" and len(given := arguments(node)) == 1:
        value = number(given[0])
        return None if value is None else -value
    return number(node)


def is_bare(call: Node) -> bool:
    """True for a call with only its arguments: no FILTER, DISTINCT or the like."""
    extras = call["filter"], call["distinct"], call["order_bys"]["orders"], call["export_state"]
    return is_plain_call(call) and not any(extras)
