"""Write a script's parameters into its text as literals, so that they go wherever one may."""

import math
from collections.abc import Mapping, Sequence
from itertools import count, pairwise
from typing import Any

from sqlsurvey.engines.duckdb_parser import constant_sql, parser
from sqlsurvey.engines.templates import literal, quote
from sqlsurvey.errors import QueryError, counted, listing, suggestion

Parameters = Mapping[str, Any] | Sequence[Any] | None


def value_sql(value: Any) -> str:
    """A Python value in DuckDB's SQL."""
    is_simple = isinstance(value, str) or (isinstance(value, float) and math.isfinite(value))
    sql = literal(value) if is_simple else constant_sql(value)
    return f"({sql})" if sql.startswith("-") or "\0" in str(value) else sql


def with_parameters(text: str, parameters: Parameters, is_last: bool) -> str:
    """One statement with each `$name` replaced, and in a script's last statement each `?` too.

    A named argument such as `to :=` is quoted, since its name may be a keyword.
    """
    if isinstance(parameters, str | bytes) or not isinstance(parameters, Mapping | Sequence | None):
        raise QueryError(f"parameters takes a dict for $name or a list for ?, not {parameters!r}.")
    tokens, pieces, done = [*parser().tokens(text), (len(text), "")], [], 0
    prepares = tokens[0][1].lower() == "prepare"  # Its parameters are DuckDB's own.
    places, used = count(1), 0
    for (start, token), (after, following) in pairwise(tokens):
        end, is_attached = start + len(token), after == start + 1
        if following == ":=" and token.lower() in ("to", "where"):
            new = quote(token)
        elif token in ("$", "?") and not prepares:
            name = str(next(places)) if token == "?" else ""
            if is_attached and (token == "$" or following.isdecimal()):
                name, end = following.strip('"'), after + len(following)
            used = max(used, int(name) if name.isdecimal() else 0)
            new = f" {value_sql(_value(name, parameters, is_last))} "
        else:
            continue
        pieces += [text[done:start], new]
        done = end
    if is_last and isinstance(parameters, Sequence) and used < len(parameters):
        raise QueryError(
            f"The last statement takes {counted(used, 'parameter')}, but was given "
            f"{len(parameters):,}."
        )
    return "".join([*pieces, text[done:]])


def _value(name: str, parameters: Parameters, is_last: bool) -> Any:
    if isinstance(parameters, Mapping):
        known = {str(key).lower(): key for key in parameters}
        if (key := name if name in parameters else known.get(name.lower())) is not None:
            return parameters[key]
    elif parameters and name.isdecimal() and is_last and 1 <= int(name) <= len(parameters):
        return parameters[int(name) - 1]
    if name.isdecimal():
        raise QueryError(
            f"Parameter {name} has no value. A ? takes its value from a list, and only in a "
            "script's last statement. Elsewhere write $name."
        )
    names = [str(key) for key in parameters] if isinstance(parameters, Mapping) else []
    hint = suggestion(name, names) or f" Those given are {listing(names)}." * bool(names)
    raise QueryError(f"The parameter ${name} has no value.{hint}")
