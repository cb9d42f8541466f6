"""Estimates as SQL in a domain's totals, with their slopes on those totals by the chain rule.

This is `core/linearized.py` with columns in place of arrays. NULL stands for undefined.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from sqlsurvey.engines.templates import added, number

ONE = "1"


class Workings:
    """The columns that the arithmetic has made. Each layer uses only those before it."""

    def __init__(self) -> None:
        self.layers: list[dict[str, str]] = []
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
class Formula:
    """A number for each domain."""

    workings: Workings
    value: str
    """A column or a literal."""
    slopes: Mapping[str, str] = field(default_factory=dict)
    """Its derivative in each total that it depends on, by that total's column."""
    depth: int = 0
    """How many layers of the workings it needs."""

    @property
    def score_total(self) -> str:
        """Σ w·u: 0 for a mean, and the estimate itself for a total."""
        return added([times(slope, total) for total, slope in self.slopes.items()])

    @property
    def gross(self) -> str:
        """That sum with every part positive, which sets the scale of its rounding."""
        return added([f"abs({times(slope, total)})" for total, slope in self.slopes.items()])

    def as_estimates(self, other: "Formula | float") -> "Formula":
        if isinstance(other, Formula):
            return other
        return Formula(self.workings, f"({number(other)})" if other < 0 else number(other))

    def known(self, sql: str, *uses: "Formula") -> "Formula":
        """A number that counts as having no error. It may read this formula and `uses`."""
        depth = max(one.depth for one in (self, *uses))
        return Formula(self.workings, self.workings.column(sql, depth), {}, depth + 1)

    def __add__(self, other: "Formula | float") -> "Formula":
        y = self.as_estimates(other)
        return chain(f"{self.value} + {y.value}", (self, ONE), (y, ONE))

    def __sub__(self, other: "Formula | float") -> "Formula":
        y = self.as_estimates(other)
        return chain(f"{self.value} - {y.value}", (self, ONE), (y, "(-1)"))

    def __neg__(self) -> "Formula":
        return self * -1

    def __mul__(self, other: "Formula | float") -> "Formula":
        y = self.as_estimates(other)
        return chain(f"{self.value} * {y.value}", (self, y.value), (y, self.value))

    def __truediv__(self, other: "Formula | float") -> "Formula":
        y = self.as_estimates(other)
        by = f"nullif({y.value}, 0)"
        ratio = f"{self.value} / {by}"
        return chain(ratio, (self, f"1 / {by}"), (y, f"(-{ratio} / {y.value})"))

    def __pow__(self, other: "Formula | float") -> "Formula":
        y = self.as_estimates(other)
        power = finite(f"TRY(power({self.value}, {y.value}))")
        lower = finite(f"TRY(power({self.value}, {y.value} - 1))")
        return chain(power, (self, f"{y.value} * {lower}"), (y, f"{power} * {_ln(self.value)}"))

    def sqrt(self) -> "Formula":
        x = self.value
        root = f"sqrt(CASE WHEN {x} >= 0 THEN {x} END)"
        return chain(root, (self, f"0.5e0 / nullif({root}, 0)"))

    def log(self) -> "Formula":
        return chain(_ln(self.value), (self, f"1 / nullif({self.value}, 0)"))

    def exp(self) -> "Formula":
        power = finite(f"TRY(exp({self.value}))")
        return chain(power, (self, power))


def chain(value: str, *arguments: tuple[Formula, str]) -> Formula:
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
    return Formula(workings, name, slopes, depth + 1)


def times(left: str, right: str) -> str:
    return right if left == ONE else left if right == ONE else f"{left} * {right}"


def finite(sql: str) -> str:
    return f"CASE WHEN isfinite({sql}) THEN {sql} END"


def _ln(sql: str) -> str:
    return f"ln(CASE WHEN {sql} > 0 THEN {sql} END)"
