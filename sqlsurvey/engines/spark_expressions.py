"""Check, on Spark's parse tree, that a user's text is one row-level expression."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from sqlsurvey.engines.expressions import MAX_LENGTH, ParseError, enclose, refuse_part
from sqlsurvey.engines.templates import quote
from sqlsurvey.errors import QueryError

_NOT_ROW_LEVEL = {
    **dict.fromkeys(["ScalarSubquery", "InSubquery", "ListQuery", "Exists"], "a subquery"),
    **dict.fromkeys(["WindowExpression", "UnresolvedWindowExpression"], "a window function"),
    **dict.fromkeys(["NamedParameter", "PosParameter"], "a parameter"),
    **dict.fromkeys(["CurrentDate", "CurrentTimestamp", "CurrentTime"], "the present time"),
    **dict.fromkeys(["Alias", "MultiAlias"], "an alias"),
    "UnresolvedStar": "*",
    "ExpressionWithUnresolvedIdentifier": "IDENTIFIER",
}
_REFUSED_FUNCTION_GROUPS = {
    "agg_funcs": "the aggregate {}()",
    "window_funcs": "the window function {}()",
    "generator_funcs": "{}(), which makes new rows",
}
_NONDETERMINISTIC = frozenset(
    {"curdate", "input_file_name", "java_method", "localtimestamp", "monotonically_increasing_id"}
    | {"now", "rand", "randn", "random", "randstr", "reflect", "shuffle", "spark_partition_id"}
    | {"try_reflect", "uniform", "uuid"}
)
_QUOTED = re.compile(
    r"""\b[rR]'[^']*'|'(?:[^'\\]|\\.)*'|(?P<ticked>`(?:[^`]|``)*`)|--[^\n]*|/\*.*?\*/|"(?P<name>(?:[^"]|"")*)\"""",
    re.DOTALL,
)
"""Raw and plain text, a name in backticks, comments, and a name in double quotes."""


def with_backticks(text: str) -> str:
    """Respell each name in double quotes, which Spark would take for text."""

    def respelled(found: re.Match[str]) -> str:
        name = found["name"]
        return found[0] if name is None else quote(name.replace('""', '"'), "spark")

    return _QUOTED.sub(respelled, text)


def with_double_quotes(text: str) -> str:
    """The inverse of `with_backticks`."""

    def respelled(found: re.Match[str]) -> str:
        name = found["ticked"]
        return found[0] if name is None else quote(name[1:-1].replace("``", "`"))

    return _QUOTED.sub(respelled, text)


def row_level_names(text: str, spark: Any) -> list[tuple[str, ...]]:
    """The columns that an expression refers to, each as a tuple of its dotted parts.

    Raises unless the expression is deterministic and depends on a single row.
    """
    from pyspark.errors import AnalysisException

    if len(text) > MAX_LENGTH:
        raise QueryError(f"An expression is longer than {MAX_LENGTH:,} characters.")
    if "${" in text:
        refuse_part(text, "${…}, which Spark replaces with a setting")
    state = spark._jsparkSession.sessionState()
    try:
        # Parsing it both bare and in brackets proves that it is a single expression: `a) + (b`
        # parses only in brackets.
        tree, _ = map(state.sqlParser().parseExpression, (text, enclose(text)))
    except AnalysisException as error:
        raise ParseError(str(error).strip().partition(" SQLSTATE")[0].rstrip(".")) from None
    names = []
    for node, kind, bound in _nodes(tree):
        if kind in _NOT_ROW_LEVEL:
            refuse_part(text, _NOT_ROW_LEVEL[kind])
        elif kind in ("UnresolvedAttribute", "UnresolvedNamedLambdaVariable"):
            # Inside a lambda, Spark parses a column's name as it does a parameter's.
            if (parts := tuple(_items(node.nameParts())))[0].lower() not in bound:
                names.append(parts)
        elif kind == "UnresolvedFunction":
            name = _items(node.nameParts())[-1].lower()
            if (
                name in _NONDETERMINISTIC
                or name.startswith("current_")
                or (name == "unix_timestamp" and node.children().isEmpty())
            ):
                refuse_part(text, f"{name}(), whose value is not fixed by the data")
            identifier = spark._jvm.org.apache.spark.sql.catalyst.FunctionIdentifier(name)
            with suppress(AnalysisException):  # An unknown function is reported with its types.
                if (
                    group := state.catalog().lookupFunctionInfo(identifier).getGroup()
                ) in _REFUSED_FUNCTION_GROUPS:
                    refuse_part(text, _REFUSED_FUNCTION_GROUPS[group].format(name))
    return list(dict.fromkeys(names))


def _items(sequence: Any) -> list[Any]:
    """A Scala sequence as a Python list."""
    return [sequence.apply(place) for place in range(sequence.size())]


def _nodes(tree: Any) -> Iterator[tuple[Any, str, frozenset[str]]]:
    """Yield each node of the tree, its class name, and the lambda parameters in scope there."""
    waiting = [(tree, frozenset[str]())]
    while waiting:
        node, bound = waiting.pop()
        if (kind := node.getClass().getSimpleName()) == "LambdaFunction":
            bound |= {parameter.name().lower() for parameter in _items(node.arguments())}
        yield node, kind, bound
        waiting += [(child, bound) for child in _items(node.children())]
