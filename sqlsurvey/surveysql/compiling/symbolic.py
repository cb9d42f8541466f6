"""Estimates as SQL in a domain's totals, with their slopes on those totals by the chain rule.

This is `core/linearized.py` with columns in place of arrays. NULL stands for undefined.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partialmethod
from typing import Any

from sqlsurvey.engines.templates import added, number
from sqlsurvey.engines.trees.nodes import WindowCall
from sqlsurvey.surveysql.query.contents import refuse
from sqlsurvey.surveysql.query.expressions import sql_of

ONE = "1"


class Workings:
    """The columns that the arithmetic has made. Each layer uses only those before it."""

    def __init__(self, macros: Any) -> None:
        self.macros = macros
        """The macros of the dialect that the columns are written in."""
        self.layers: list[dict[str, str]] = []
        self.windows: dict[str, WindowSum] = {}
        """The windows, by their `score_total`, which is their key among an estimate's slopes."""
        self._names: dict[str, str] = {}

    def column(self, sql: str, depth: int, name: str | None = None) -> str:
        """The column that holds `sql`, which reads columns of the first `depth` layers."""
        if sql == ONE:
            return sql
        if sql not in self._names:
            self._names[sql] = name or f"part_{len(self._names) + 1}"
            self.layers += [{} for _ in range(depth + 1 - len(self.layers))]
            self.layers[depth][self._names[sql]] = sql
        return self._names[sql]


@dataclass(frozen=True, eq=False)
class WindowSum:
    """An estimate's sum over the domains in a window. `lag` and the like have just one."""

    name: str
    """The column that holds the sum."""
    node: WindowCall
    argument: "Symbolic"

    @property
    def score_total(self) -> str:
        """The column with the members' Σ w·u. Among slopes, it has the place of a total."""
        return f"{self.name}_scores"

    @property
    def gross(self) -> str:
        return f"{self.name}_gross"

    @property
    def sums(self) -> dict[str, str]:
        """For each of the window's columns, a member's term."""
        one = self.argument
        return {self.name: one.value, self.score_total: one.score_total, self.gross: one.gross}


@dataclass(frozen=True)
class SqlValue:
    """A number for each domain that has no error: the counterpart of a NumPy array."""

    sql: str
    depth: int = 0
    """How many layers of the workings must be computed first."""

    def _with(self, other: "SqlValue | float", pattern: str) -> "SqlValue":
        right = other if isinstance(other, SqlValue) else SqlValue(_literal(other))
        return SqlValue(pattern.format(self.sql, right.sql), max(self.depth, right.depth))

    __add__ = partialmethod(_with, pattern="({} + {})")
    __sub__ = partialmethod(_with, pattern="({} - {})")
    __mul__ = partialmethod(_with, pattern="({} * {})")
    __pow__ = partialmethod(_with, pattern="power({}, {})")
    __lt__ = partialmethod(_with, pattern="CAST({} < {} AS INTEGER)")
    __gt__ = partialmethod(_with, pattern="CAST({} > {} AS INTEGER)")

    def __abs__(self) -> "SqlValue":
        return SqlValue(f"abs({self.sql})", self.depth)


@dataclass(frozen=True, eq=False)
class Symbolic:
    """An estimate for each domain: the counterpart of `Linearized`."""

    workings: Workings
    value: str
    """A column or a literal."""
    slopes: Mapping[str, str] = field(default_factory=dict)
    """Its derivative in each total that it depends on, by that total's column."""
    depth: int = 0
    """How many layers of the workings must be computed first."""

    @property
    def score_total(self) -> str:
        """Σ w·u: 0 for a mean, and the estimate itself for a total."""
        return added([times(slope, total) for total, slope in self.slopes.items()])

    @property
    def gross(self) -> str:
        """`score_total` with every term made positive, which sets the scale of rounding error."""
        gross = {column: window.gross for column, window in self.workings.windows.items()}
        return added(
            [
                f"abs({times(slope, gross.get(total, total))})"
                for total, slope in self.slopes.items()
            ]
        )

    def over(self, node: WindowCall) -> "Symbolic":
        """The window function `node`, with this estimate as its argument."""
        windows = self.workings.windows
        if windows.keys() & self.slopes.keys():
            refuse("window inside a window when compiling", "Write each window on an aggregate")
        same = (one for one in windows.values() if sql_of(one.node) == sql_of(node))
        window = next(same, WindowSum(f"window_{len(windows) + 1}", node, self))
        windows[window.score_total] = window
        return Symbolic(self.workings, window.name, {window.score_total: ONE}, self.depth)

    @property
    def values(self) -> SqlValue:
        return SqlValue(self.value, self.depth)

    def as_estimates(self, other: "Symbolic | SqlValue | float") -> "Symbolic":
        """Turn a known number into an estimate with no error. An estimate passes unchanged."""
        if isinstance(other, SqlValue):
            double = f"CAST({other.sql} AS {self.workings.macros.double})"
            column = self.workings.column(double, other.depth)
            return Symbolic(self.workings, column, {}, other.depth + 1)
        return other if isinstance(other, Symbolic) else Symbolic(self.workings, _literal(other))

    def without_error(self, exact: SqlValue) -> "Symbolic":
        """The same values, with slopes of 0 where `exact` is 1."""
        flag = self.as_estimates(exact)
        return chain(self.value, (self, f"(1 - {flag.value})"), (flag, ONE))

    def __add__(self, other: "Symbolic | SqlValue | float") -> "Symbolic":
        y = self.as_estimates(other)
        return chain(f"{self.value} + {y.value}", (self, ONE), (y, ONE))

    def __sub__(self, other: "Symbolic | SqlValue | float") -> "Symbolic":
        y = self.as_estimates(other)
        return chain(f"{self.value} - {y.value}", (self, ONE), (y, "(-1)"))

    def __neg__(self) -> "Symbolic":
        return self * -1

    def __mul__(self, other: "Symbolic | SqlValue | float") -> "Symbolic":
        y = self.as_estimates(other)
        return chain(f"{self.value} * {y.value}", (self, y.value), (y, self.value))

    def __truediv__(self, other: "Symbolic | SqlValue | float") -> "Symbolic":
        y = self.as_estimates(other)
        by = f"nullif({y.value}, 0)"
        ratio = f"{self.value} / {by}"
        return chain(ratio, (self, f"1 / {by}"), (y, f"(-{ratio} / {by})"))

    def __pow__(self, other: "Symbolic | SqlValue | float") -> "Symbolic":
        y = self.as_estimates(other)
        power = self._finite(self.workings.macros.power(self.value, y.value))
        lower = self._finite(self.workings.macros.power(self.value, f"{y.value} - 1"))
        return chain(power, (self, f"{y.value} * {lower}"), (y, f"{power} * {_ln(self.value)}"))

    def sqrt(self) -> "Symbolic":
        x = self.value
        root = f"sqrt(CASE WHEN {x} >= 0 THEN {x} END)"
        return chain(root, (self, f"0.5e0 / nullif({root}, 0)"))

    def log(self) -> "Symbolic":
        return chain(_ln(self.value), (self, f"1 / nullif({self.value}, 0)"))

    def exp(self) -> "Symbolic":
        power = self._finite(self.workings.macros.exp(self.value))
        return chain(power, (self, power))

    def _finite(self, sql: str) -> str:
        return f"CASE WHEN {self.workings.macros.is_finite(sql)} THEN {sql} END"


def chain(value: str, *arguments: tuple[Symbolic, str]) -> Symbolic:
    """A function's result, given each argument with the function's derivative in that argument."""
    workings, depth = arguments[0][0].workings, max(one.depth for one, _ in arguments)
    parts: dict[str, list[str]] = {}
    for argument, derivative in arguments:
        for total, slope in argument.slopes.items():
            parts.setdefault(total, []).append(times(derivative, slope))
    name = workings.column(value, depth)
    slopes = {
        total: workings.column(added(sums), depth, f"slope_of_{name}_on_{total}")
        for total, sums in parts.items()
    }
    return Symbolic(workings, name, slopes, depth + 1)


def times(left: str, right: str) -> str:
    return right if left == ONE else left if right == ONE else f"{left} * {right}"


def _literal(value: float) -> str:
    return f"({number(value)})" if value < 0 else number(value)


def _ln(sql: str) -> str:
    return f"ln(CASE WHEN {sql} > 0 THEN {sql} END)"
