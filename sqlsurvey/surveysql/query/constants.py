"""Work out the expressions that are the same for every row: constants, and the time of day."""

import math
from decimal import Decimal
from functools import cached_property, lru_cache

from sqlsurvey.engines.duckdb_parser import parsed, parser
from sqlsurvey.engines.expressions import row_level_columns
from sqlsurvey.engines.trees.nodes import Node, string_constant
from sqlsurvey.engines.trees.queries import select
from sqlsurvey.errors import QueryError
from sqlsurvey.surveysql.query.expressions import sql_of
from sqlsurvey.surveysql.query.lookups import Fetch

_TYPES = {
    "current_date": "DATE",
    "current_timestamp": "TIMESTAMPTZ",
    "localtimestamp": "TIMESTAMP",
    "current_time": "TIMETZ",
    "localtime": "TIME",
}
_CALLS = {
    **dict.fromkeys(["today", "current_date"], "current_date"),
    **dict.fromkeys(["now", "get_current_timestamp", "transaction_timestamp"], "current_timestamp"),
    "current_localtimestamp": "localtimestamp",
    "get_current_time": "current_time",
    "current_localtime": "localtime",
}


def value_of(node: Node) -> object:
    """The value of a constant expression. Any other expression raises `QueryError`."""
    if row_level_columns(node, "A constant", parser()):
        raise QueryError("A constant can't use a column.")
    return _value(sql_of(node))


@lru_cache(256)
def _value(sql: str) -> object:
    return parser().value(sql)


def constant_of(node: Node) -> object:
    """The value of a constant expression, or None for any other."""
    try:
        return value_of(node) if node.signed_number is None else node.signed_number
    except QueryError:
        return None


def number_of(node: Node) -> float | None:
    """The value of a constant expression such as `1/3`, if it is a number."""
    return as_number(constant_of(node))


def as_number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal):
        return None
    return None if math.isnan(value) else float(value)


class Clock:
    """Gives `current_date` and its kin one value, though a statement makes several passes."""

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = fetch

    @staticmethod
    def keyword(node: Node) -> str | None:
        """The keyword, such as `current_date`, that an expression is or stands for."""
        name = node.bare_name.lower()
        return name if name in _TYPES else None if node.arguments else _CALLS.get(node.function)

    def value(self, keyword: str) -> Node:
        """A literal. In compiled SQL it is a subquery, which reads the clock at each run."""
        if not self._reading:
            return parsed(f"(SELECT {keyword})")
        text = string_constant(self._reading[0][f"{keyword} as text"])
        return parsed(f"CAST(a AS {_TYPES[keyword]})", a=text)

    @cached_property
    def _reading(self) -> list[dict[str, str]]:
        texts = [parsed(f'CAST({name} AS VARCHAR) AS "{name} as text"') for name in _TYPES]
        return list(self._fetch(select(texts)).rows.to_pylist())
