"""Read the arguments of a table function as Python values."""

import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from sqlsurvey.engines.duckdb_parser import parsed
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.templates import quote
from sqlsurvey.engines.trees.nodes import Node
from sqlsurvey.engines.trees.queries import Subquery
from sqlsurvey.errors import QueryError
from sqlsurvey.surveysql.query.expressions import sql_of, title_of

_COLLECTIONS = ("list_value", "row", "struct_pack", "map")
Evaluate = Callable[[Node], Any]
"""Gives the value of a constant expression."""


def arguments_of(call: Node) -> tuple[list[Node], dict[str, Node]]:
    """A call's unnamed arguments, and the others by their lower-case names."""
    unnamed, named = [], {}
    for name, value in zip(call.argument_names, call.arguments, strict=True):
        if not name and value.operator == "=" and value.operands[0].bare_name:
            name, value = value.operands[0].bare_name, value.operands[1]  # As DuckDB takes it.
        if not name:
            unnamed.append(value)
        elif name.lower() in named:
            raise QueryError(f"{call.function}() has {name} twice. For several, give a list.")
        else:
            named[name.lower()] = value
    return unnamed, named


def call_of(function: str, unnamed: list[Node], named: dict[str, Node]) -> Node:
    """The inverse of `arguments_of`."""
    given = [*map(sql_of, unnamed), *(f"{quote(name)} := {sql_of(x)}" for name, x in named.items())]
    return parsed(f"{quote(function)}({', '.join(given)})")


def argument_value(node: Node, function: str, evaluate: Evaluate) -> Any:
    """An argument as a Python value. A bare name is taken for a column's."""
    name = node.function
    if node.string is not None:
        return node.string
    inner = [
        argument_value(one, function, evaluate) for one in node.arguments if name in _COLLECTIONS
    ]
    if name in ("list_value", "row"):
        return inner
    if name == "struct_pack":
        return dict(zip(node.argument_names, inner, strict=True))
    if name == "map" and len(inner) == 2:
        return dict(zip(*inner, strict=True))
    if bare := node.bare_name:
        return bare
    if any(part.names or isinstance(part, Subquery) for part in nodes(node)):
        raise QueryError(f"{function}() takes constants. Put {title_of(node)} in single quotes.")
    return _with_plain_numbers(evaluate(node))


def _with_plain_numbers(value: Any) -> Any:
    """A value whose whole numbers are ints, and whose other numbers are floats."""
    if isinstance(value, list):
        return [*map(_with_plain_numbers, value)]
    if isinstance(value, dict):
        return {key: _with_plain_numbers(one) for key, one in value.items()}
    if isinstance(value, Decimal | float):
        return int(value) if math.isfinite(value) and value == int(value) else float(value)
    return value


def degrees(given: Any) -> Any:
    """The value of `df`, for which SQL writes infinity as text."""
    return math.inf if str(given).lower() in ("inf", "infinity") else given
