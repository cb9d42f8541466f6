"""Write the clauses around the estimates for a server, with the meaning that DuckDB gives them."""

import re
from collections.abc import Mapping, Sequence
from typing import NoReturn

import pyarrow as pa

from sqlsurvey.data.rows.names import find_column
from sqlsurvey.engines.common_expressions import CommonExpression, TypedSql
from sqlsurvey.engines.templates import Dialect, dialect_macros, number, quote, render
from sqlsurvey.engines.trees.nodes import FunctionCall, Node, SortDefaults, SortKey, WindowCall
from sqlsurvey.engines.trees.queries import Select
from sqlsurvey.errors import QueryError
from sqlsurvey.surveysql.query.expressions import sql_of

_BOUND = r"(?:(?:UNBOUNDED|\d+) (?:PRECEDING|FOLLOWING)|CURRENT ROW)"
_FRAME = re.compile(rf"(?:(?:ROWS|RANGE(?!.*\d)) (?:BETWEEN {_BOUND} AND )?{_BOUND})?")
_COUNTING = ("rank", "dense_rank", "row_number", "count")
_PICKING = ("lag", "lead", "first_value", "last_value", "min", "max")


class KnownColumns(CommonExpression):
    """Writes expressions on columns of the given types, for a server that is not at hand."""

    def __init__(self, types: Mapping[str, pa.DataType], dialect: Dialect, text: str = "") -> None:
        self._text, self._types, self._strict = text, dict(types), True
        self._dialect, self._macros = dialect, dialect_macros(dialect)

    def _column(self, parts: Sequence[str]) -> TypedSql:
        name = find_column(parts[0], list(self._types)) or parts[0]
        return super()._column([name, *parts[1:]])


class GroupClauses(KnownColumns):
    """Writes expressions on the table of groups, `figures`, in the server's own spelling."""

    def __init__(self, types: Mapping[str, pa.DataType], dialect: Dialect) -> None:
        super().__init__(types, dialect)
        self._double = self._macros.double

    def select(self, query: Select, figures: str, defaults: SortDefaults) -> str:
        """An estimating SELECT that has been rewritten over the step `figures`."""
        if query.qualify or query.distincts:
            self._refuse("QUALIFY or DISTINCT")
        columns = {quote(item.alias, self._dialect): self.sql(item) for item in query.items}
        if len({name.lower() for name in columns}) < len(query.items):
            raise QueryError("Two columns of the last SELECT have one name. Give each its own.")
        limits = []
        for one in query.limits:
            for word, rows in (("LIMIT", one.limit), ("OFFSET", one.offset)):
                if rows and (one.is_percent or not str(rows.numeral).isdigit()):
                    self._refuse(f"a {word} that is no whole number")
                limits += [f"{word} {rows.numeral}"] if rows else []
        return render(
            "surveysql/compiling/last_select",
            self._dialect,
            columns=columns,
            figures=figures,
            where=query.where and self.sql(query.where),
            order=[self._sort_key(key.spelled_out(defaults)) for key in query.order_by],
            limits=limits,
        )

    def _value(self, node: Node) -> TypedSql:
        value = self._window(node) if isinstance(node, WindowCall) else super()._value(node)
        if value.kind == "string" and node.string is None and not node.names:
            return value._replace(sql=self._macros.by_code_point(value.sql))
        if value.kind == "double" and not node.names:  # PostgreSQL reads 1e0 as a decimal.
            return value._replace(sql=f"CAST({value.sql} AS {self._double})")
        return value

    def _column(self, parts: Sequence[str]) -> TypedSql:
        value = super()._column(parts[-1:])
        return value._replace(sql=f"figures.{quote(parts[-1], self._dialect)}")

    def _call(self, node: FunctionCall) -> TypedSql:
        name, given = node.name, node.arguments
        if name == "round" and node.is_bare and len(given) in (1, 2):
            return self._round(self._value(given[0]), given[1].signed_number if given[1:] else 0)
        if name not in ("/", "&", ">>"):
            return super()._call(node)
        (left, right), common = self._operands(given)
        if name == "/" and common.kind in ("exact", "double"):
            left, infinity = (f"CAST({one} AS {self._double})" for one in (left, "'Infinity'"))
            by_zero = f"WHEN {right} = 0 THEN {left} * {infinity}"
            return TypedSql(f"CASE {by_zero} ELSE {left} / {right} END", "double")
        # GROUPING has become a test of the mask's bits.
        if common.kind != "exact" or common.places or not str(given[1].numeral).isdigit():
            self._refuse(f"that use of {name}")
        shifted = f"CAST(floor({left} / power(2, {right})) AS BIGINT)"
        return common._replace(sql=shifted if name == ">>" else f"({left} & {right})")

    def _round(self, value: TypedSql, digits: float | None) -> TypedSql:
        """DuckDB scales a double, and rounds a half away from zero. Each server has its own way."""
        if digits not in range(-15, 16) or value.kind not in ("exact", "double"):
            self._refuse("that use of round()")
        assert digits is not None
        if value.kind == "exact":
            return value._replace(sql=f"round({value.sql}, {int(digits)})")
        x, scale = value.sql, number(10 ** abs(digits))
        there, back = "*/" if digits >= 0 else "/*"
        size = f"abs({x}) {there} {scale}"
        rounded = f"sign({x}) * floor({size} + 0.5e0) {back} {scale}"
        return TypedSql(f"CASE WHEN {size} < 4e15 THEN {rounded} ELSE {x} END", "double")

    def _window(self, node: WindowCall) -> TypedSql:
        name, values = node.name, [self._value(one) for one in node.arguments]
        bare = sql_of(node.but(arguments=[], partitions=[], order_by=[], alias=""))
        frame = bare.partition(" OVER (")[2].removesuffix(")").strip()
        if not node.is_bare or not _FRAME.fullmatch(frame):
            self._refuse(f"that window of {name}()")
        if name in _COUNTING:
            result = TypedSql("", "exact", 20)
        elif (name in (*_PICKING, "array_agg") and len(values) in (1, 2)) or (
            name == "sum" and values[0].kind in ("exact", "double")
        ):
            result = values[0]
        else:
            self._refuse(f"the window function {name}()")
        order = [self._sort_key(key) for key in node.order_by]
        if name in ("lag", "lead", "row_number") or frame.startswith("ROWS"):
            order.append("figures.domain")  # Ties keep the groups' own order.
        partitions = ", ".join(map(self.sql, node.partitions))
        clauses = {"PARTITION BY ": partitions, "ORDER BY ": ", ".join(order), "": frame}
        over = " ".join(word + clause for word, clause in clauses.items() if clause)
        arguments = ", ".join(one.sql for one in values) or "*" * (name == "count")
        return result._replace(sql=f"{name}({arguments}) OVER ({over})")

    def _sort_key(self, key: SortKey) -> str:
        direction, nulls = "DESC" if key.descends else "ASC", "FIRST" if key.nulls_first else "LAST"
        return f"{self.sql(key.expression)} {direction} NULLS {nulls}"

    def _refuse(self, what: str) -> NoReturn:
        raise QueryError(
            f"In the last SELECT, DuckDB and {self._macros.title} might read {what} differently. "
            "Leave that out, and do it in a query of your own on the compiled view."
        )
