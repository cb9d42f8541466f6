"""Hand a row-level expression of survey SQL, which DuckDB parsed, to a server.

Only the subset that means the same in both engines is accepted. Anything that the engines might
evaluate differently is refused.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, NoReturn

import pyarrow as pa

from sqlsurvey.engines.base import Engine
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.templates import dialect_macros, quote
from sqlsurvey.engines.trees.nodes import Case, Cast, ColumnRef, Constant, FunctionCall, Node
from sqlsurvey.errors import QueryError

_BINARY_OPERATORS = (
    "=",
    "<>",
    "<",
    ">",
    "<=",
    ">=",
    "IS DISTINCT FROM",
    "IS NOT DISTINCT FROM",
    "AND",
    "OR",
)
_UNARY_OPERATORS = {"NOT": "(NOT {})", "IS NULL": "({} IS NULL)", "IS NOT NULL": "({} IS NOT NULL)"}
_SELECTING_FUNCTIONS = ("greatest", "least", "nullif")
_UNARY_FUNCTIONS = ("abs", "ceil", "exp", "floor")
_OPERATORS = ("+", "-", "*", "/", "%")
_DIGITS = {pa.int8(): 3, pa.int16(): 5, pa.int32(): 10, pa.int64(): 20}
_KINDS = {"bool": "boolean", "date32[day]": "date", "null": "void", "large_string": "string"}
_MAX_DIGITS = 38  # With more digits than this, Spark silently drops decimal places.
_DATE = r"\d{4}-\d\d-\d\d"


class TypedSql(NamedTuple):
    """An expression as SQL, with its type."""

    sql: str
    kind: str
    """The name of its type, or "exact" for integers and decimals."""
    whole: int = 0
    places: int = 0
    """The most digits that an exact number has before its point, and after."""


class CommonExpression:
    """Writes one expression, tracking types to detect where the engines differ."""

    _double = "DOUBLE"

    def __init__(self, text: str, engine: Engine, derived: Mapping[str, str]) -> None:
        """`derived` has the SQL of each derived column, by its name."""
        self._text, self._types, self._strict = text, engine.column_types(derived), engine.is_strict
        self._macros = dialect_macros(engine.dialect)

    def sql(self, node: Node) -> str:
        """The server's SQL for a node of DuckDB's parse tree."""
        return self._value(node).sql

    def _value(self, node: Node) -> TypedSql:
        kind, children = node.operator, node.operands
        if isinstance(node, ColumnRef):
            return self._column(node.names)
        if isinstance(node, Constant):
            return self._constant(node)
        if kind in _BINARY_OPERATORS:
            parts, _ = self._operands(children)
            return TypedSql("(" + f" {kind} ".join(parts) + ")", "boolean")
        if kind in _UNARY_OPERATORS:
            return TypedSql(_UNARY_OPERATORS[kind].format(self.sql(children[0])), "boolean")
        if kind in ("IN", "NOT IN"):
            (first, *rest), _ = self._operands(children)
            return TypedSql(f"({first} {kind} ({', '.join(rest)}))", "boolean")
        if kind == "BETWEEN":
            parts, _ = self._operands(children)
            return TypedSql("({} BETWEEN {} AND {})".format(*parts), "boolean")
        if kind == "COALESCE":
            parts, common = self._operands(children)
            return common._replace(sql=f"coalesce({', '.join(parts)})")
        if isinstance(node, Case):
            parts, common = self._operands(node.results)
            whens = " ".join(
                f"WHEN {self.sql(test)} THEN {part}"
                for test, part in zip(node.tests, parts, strict=False)
            )
            return common._replace(sql=f"CASE {whens} ELSE {parts[-1]} END")
        if isinstance(node, Cast):
            return self._cast(node)
        if isinstance(node, FunctionCall):
            return self._call(node)
        self._refuse("part of it")

    def _operands(self, nodes: Sequence[Node]) -> tuple[list[str], TypedSql]:
        """The SQL of operands that must share a type, and that type."""
        values = [self._value(node) for node in nodes]
        return [value.sql for value in values], self._common_type(values)

    def _common_type(self, values: Sequence[TypedSql]) -> TypedSql:
        """The type that the values are coerced to. Raises unless both engines would choose it."""
        kinds = {value.kind for value in values} - {"void"}
        if "double" in kinds:
            kinds -= {"exact"}
        if "date" in kinds and all(
            re.fullmatch(f"'{_DATE}'", value.sql) for value in values if value.kind == "string"
        ):
            kinds -= {"string"}
        texts = [value.sql for value in values if value.kind == "string"]
        if len(kinds) > 1 and all(re.fullmatch(r"E?'.*[^\W\d_].*'", text) for text in texts):
            kinds -= {"string"} if kinds & {"exact", "double"} else set()  # The text is a label.
        if len(kinds) > 1:
            self._refuse("a mix of types")
        if (kind := kinds.pop() if kinds else "void") == "exact":
            return self._exact(max(v.whole for v in values), max(v.places for v in values))
        if kind not in ("double", "string", "boolean", "date", "void"):
            self._refuse(f"a {kind} column there")
        return TypedSql("", kind)

    def _exact(self, whole: int, places: int) -> TypedSql:
        """An integer or decimal type with so many digits before and after the point."""
        if places and whole + places > _MAX_DIGITS:
            self._refuse(f"a decimal that may need over {_MAX_DIGITS} digits")
        return TypedSql("", "exact", whole, places)

    def _column(self, parts: Sequence[str]) -> TypedSql:
        sql, given = ".".join(map(quote, parts)), self._types.get(parts[0])
        if given is None:  # The reader will say that there is no such column.
            return TypedSql(sql, "void")
        if pa.types.is_decimal(given):
            return TypedSql(sql, "exact", given.precision - given.scale, given.scale)
        if given in _DIGITS:
            return TypedSql(sql, "exact", _DIGITS[given])
        return TypedSql(sql, _KINDS.get(str(given), str(given)))

    def _constant(self, literal: Node) -> TypedSql:
        if literal.string is not None:
            return TypedSql(self._macros.text(literal.string), "string")
        if literal.is_null:
            return TypedSql("NULL", "void")
        if literal.boolean is not None:
            return TypedSql(str(literal.boolean).lower(), "boolean")
        text = (literal.numeral or "").lower()
        if not re.fullmatch(r"-?[\d.]+(e[+-]?\d+)?", text):
            self._refuse(f"the constant {parser().text(literal)}")
        if "e" in text:
            return TypedSql(f"({text})", "double")
        whole, _, places = text.lstrip("-").partition(".")
        return self._exact(len(whole), len(places))._replace(sql=f"({text})")

    def _cast(self, node: Cast) -> TypedSql:
        target, child = node.type_name.upper(), self._value(node.operand)
        sql = f"CAST({child.sql} AS {self._double if target == 'DOUBLE' else target})"
        if not node.is_try:
            numeric = child.kind in ("exact", "double", "float", "boolean", "void")
            if target == "DOUBLE" and (numeric or (child.kind == "string" and self._strict)):
                return TypedSql(sql, "double")
            if target in ("INT", "INTEGER") and child.kind == "boolean":
                return TypedSql(sql, "exact", _DIGITS[pa.int32()])
            if target == "DATE" and re.fullmatch(f"'{_DATE}'", child.sql):
                return TypedSql(sql, "date")
        self._refuse(f"that cast to {target}")

    def _call(self, node: FunctionCall) -> TypedSql:
        name = node.name
        if name in ("^", "**", "pow", "power") and str(node.arguments[-1].numeral).isdigit():
            base, exponent = map(self._value, node.arguments)
            if base.kind in ("exact", "double"):
                return TypedSql(
                    f"power(CAST({base.sql} AS {self._double}), {exponent.sql})", "double"
                )
        if (
            name not in (*_OPERATORS, *_SELECTING_FUNCTIONS, *_UNARY_FUNCTIONS)
            or len(node.path) > 1
            or (name in _UNARY_FUNCTIONS and len(node.arguments) != 1)
        ):
            self._refuse(name if node.is_operator else f"{name}()")
        if not self._strict:
            self._refuse("arithmetic while spark.sql.ansi.enabled is off")
        values = [self._value(argument) for argument in node.arguments]
        if name == "/" and values[0].kind == "exact":
            # DuckDB divides decimals as doubles, and a server to some places.
            values[0] = TypedSql(f"CAST({values[0].sql} AS {self._double})", "double")
        given, result = [value.sql for value in values], self._common_type(values)
        sql = f"{name}({', '.join(given)})"
        if name in _SELECTING_FUNCTIONS:
            return (values[0] if name == "nullif" else result)._replace(sql=sql)
        if result.kind not in ("exact", "double", "void"):
            self._refuse(f"arithmetic on a {result.kind}")
        if name == "exp":
            return TypedSql(sql, "double")
        if name in ("ceil", "floor") and result.kind == "double":
            # Spark returns a 64-bit integer, and DuckDB a double.
            sql = f"CAST({sql} AS {self._double})"
            sql = f"CASE WHEN abs({given[0]}) < 1e18 THEN {sql} ELSE {given[0]} END"
        elif name in ("ceil", "floor") and result.kind == "exact":
            if not result.places:
                self._refuse(f"{name}() of an integer")
            result = self._exact(result.whole + 1, 0)
        elif name in _OPERATORS and len(given) == 1:
            sql = f"({name} {given[0]})"
        elif name in _OPERATORS:
            sql = f"({f' {name} '.join(given)})"
            if result.kind == "exact":
                result = self._arithmetic_type(name, values, result)
        return result._replace(sql=sql)

    def _arithmetic_type(
        self, operator: str, values: Sequence[TypedSql], common: TypedSql
    ) -> TypedSql:
        """The type of the result of arithmetic on integers or decimals, which needs more digits."""
        if operator == "*":
            return self._exact(sum(v.whole for v in values) + 1, sum(v.places for v in values))
        return self._exact(common.whole + 1, common.places)

    def _refuse(self, what: str) -> NoReturn:
        raise QueryError(
            f"In {self._text[:200]}, DuckDB and {self._macros.title} might read {what} "
            "differently. Add that as a column of the source, or use a method such as mean, which "
            "takes the server's functions."
        )
