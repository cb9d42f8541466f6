"""Write a user's row-level expression, which DuckDB parsed, for PostgreSQL.

Functions are the server's. But as on DuckDB, `/` never truncates, a name may be in any letter case,
and a division, logarithm or root that is undefined is infinite or missing, and not an error.
"""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NoReturn

from sqlsurvey.engines.duckdb_parser import parsed, parser
from sqlsurvey.engines.expressions import MAX_LENGTH
from sqlsurvey.engines.templates import dialect_macros, quote
from sqlsurvey.engines.trees.nodes import Case, Cast, ColumnRef, Constant, Lambda, Node
from sqlsurvey.errors import QueryError

_INFINITY = "CAST('Infinity' AS float8)"
_LOGARITHM = "CASE WHEN {0} > 0 THEN %s WHEN {0} = 0 THEN -" + _INFINITY + " END"
_X = "CAST({0} AS float8)"
_FORMS: dict[tuple[str, int], str] = {
    ("/", 2): f"CASE WHEN {{1}} <> 0 THEN {_X} / {{1}} "
    f"WHEN {{1}} = 0 AND {{0}} <> 0 THEN {{0}} * {_INFINITY} END",
    ("//", 2): "div(CAST({0} AS numeric), nullif(CAST({1} AS numeric), 0))",
    ("%", 2): "({0} % nullif({1}, 0))",
    **dict.fromkeys(
        [("^", 2), ("**", 2), ("pow", 2), ("power", 2)],
        f"CASE WHEN {{0}} = 0 AND {{1}} < 0 THEN {_INFINITY} "
        f"WHEN {{0}} >= 0 OR {{1}} = floor({{1}}) THEN power({_X}, {{1}}) END",
    ),
    ("ln", 1): _LOGARITHM % f"ln({_X})",
    **dict.fromkeys([("log", 1), ("log10", 1)], _LOGARITHM % f"log({_X})"),
    ("log2", 1): _LOGARITHM % f"ln({_X}) / ln(CAST(2 AS float8))",
    ("sqrt", 1): f"CASE WHEN {{0}} >= 0 THEN sqrt({_X}) END",
    ("exp", 1): f"CASE WHEN {{0}} < -740 THEN 0 WHEN {{0}} > 709.7 THEN {_INFINITY} "
    f"ELSE exp({_X}) END",
    # The server rounds a double, such as any quotient, only to whole numbers, and 2.5 to 2.
    ("round", 1): "CAST(round(CAST({0} AS numeric)) AS float8)",
    ("round", 2): "CAST(round(CAST({0} AS numeric), {1}) AS float8)",
    ("if", 3): "CASE WHEN {0} THEN {1} ELSE {2} END",
    ("position", 2): "strpos({0}, {1})",
    ("list_position", 2): "array_position({0}, {1})",
    ("array_contains", 2): "({1} = ANY({0}))",
    ("regexp_matches", 2): "({0} ~ {1})",
    ("like_escape", 3): "({0} LIKE {1} ESCAPE {2})",
    # Under the collation "C", only the letters of ASCII would have a case.
    ("~~*", 2): '({0} COLLATE "default" ILIKE {1})',
    ("!~~*", 2): '({0} COLLATE "default" NOT ILIKE {1})',
    **{(name, 1): f'({name}({{0}} COLLATE "default") COLLATE "C")' for name in ("lower", "upper")},
}
"""The SQL for calls that must be rewritten, by function name and number of arguments."""
_TYPES = {"double": "float8", "float": "real", "tinyint": "smallint", "string": "text"}


@lru_cache(1024)
def in_postgres(sql: str, columns: tuple[str, ...]) -> str:
    """An expression in PostgreSQL's SQL. `columns` are the exact names that it may use."""
    names = {name.lower(): quote(name) for name in columns} | {n: quote(n) for n in columns}
    return written(parsed(sql), names)


def written(node: Node, names: Mapping[str, str]) -> str:
    """An expression's tree as SQL. `names` has the SQL that each name stands for."""
    sql = _written(node, names)
    if len(sql) > 10 * MAX_LENGTH:
        raise QueryError("An expression nests too many divisions or powers. Derive its parts.")
    return sql


def _written(node: Node, names: Mapping[str, str]) -> str:
    if isinstance(node, ColumnRef):
        first, *fields = node.names
        sql = names.get(first) or names.get(first.lower()) or quote(first)
        return ".".join([f"({sql})", *map(quote, fields)]) if fields else sql
    if isinstance(node, Constant):
        return _constant(node)
    if isinstance(node, Case):
        *results, otherwise = (written(one, names) for one in node.results)
        pairs = zip(node.tests, results, strict=True)
        whens = " ".join(f"WHEN {written(test, names)} THEN {value}" for test, value in pairs)
        return f"CASE {whens} ELSE {otherwise} END"
    if isinstance(node, Cast) and not node.is_try:
        spelled = parser().text(node.but(operand=parsed("x"))).removeprefix("CAST(x AS ")[:-1]
        return f"CAST({written(node.operand, names)} AS {_TYPES.get(node.type_name, spelled)})"
    if node.operator == "element" and node.operands[0].function == "list_transform":
        listed, function = node.operands[0].arguments
        if isinstance(function, Lambda) and len(listed.arguments) == len(function.parameters) == 1:
            [name], value = function.parameters, written(listed.arguments[0], names)
            return written(function.body, {**names, name: value, name.lower(): value})
    if node.function:
        return _call(node, [written(one, names) for one in node.arguments])
    return _operation(node, [written(one, names) for one in node.operands])


def _constant(node: Node) -> str:
    if node.string is not None:
        return str(dialect_macros("postgres").text(node.string))
    if node.numeral:
        is_double = "e" in node.numeral.lower()
        return f"CAST({node.numeral} AS float8)" if is_double else f"({node.numeral})"
    if node.boolean is None and not node.is_null:
        _refuse(node)
    return "NULL" if node.is_null else str(node.boolean).upper()


def _call(node: Node, given: list[str]) -> str:
    name, path = node.function, getattr(node, "path", [])
    if not getattr(node, "is_bare", False) and (len(path) < 2 or any(node.argument_names)):
        _refuse(node)
    if name == "/" and node.arguments[-1].signed_number:
        return f"({_X.format(given[0])} / {given[1]})"
    if len(path) < 2 and (form := _FORMS.get((name, len(given)))):
        return form.format(*given)
    if name == "list_value":
        return f"ARRAY[{', '.join(given)}]"
    if re.fullmatch(r"[-+*<>=~!@#%^&|?]+", name) and "--" not in name:
        return f"({f' {name} '.join(['', *given][-2:])})"
    parts = (part.lower() if re.fullmatch(r"\w+", part) else quote(part) for part in path)
    return f"{'.'.join(parts)}({', '.join(given)})"


def _operation(node: Node, given: list[str]) -> str:
    match operator := node.operator:
        case "NOT":
            return f"(NOT {given[0]})"
        case "IS NULL" | "IS NOT NULL":
            return f"({given[0]} {operator})"
        case "IN" | "NOT IN":
            return f"({given[0]} {operator} ({', '.join(given[1:])}))"
        case "BETWEEN":
            return "({} BETWEEN {} AND {})".format(*given)
        case "COALESCE":
            return f"coalesce({', '.join(given)})"
        case "ARRAY":
            return f"ARRAY[{', '.join(given)}]"
        case "element":
            return "({})[{}]".format(*given)
        case "" | "TRY" | "GROUPING" | "slice" | "field":
            _refuse(node)
    return f"({f' {operator} '.join(given)})"


def _refuse(node: Node) -> NoReturn:
    raise QueryError(
        f"On PostgreSQL, an expression can't hold {parser().text(node)[:200]}. Compute that in "
        "the source's SELECT."
    )
