"""Each statistic that can be compiled, as a formula in totals."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from typing import Any, cast

from sqlsurvey.core import safeguards
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Operand, ValidRows
from sqlsurvey.engines.templates import number
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.inference.intervals import usual_interval
from sqlsurvey.statistics.central_moments import CentralMoments, MomentTerms
from sqlsurvey.statistics.correlation import Correlation
from sqlsurvey.statistics.geometric_mean import GeometricMean
from sqlsurvey.statistics.mean import Mean
from sqlsurvey.statistics.total import Count, Total
from sqlsurvey.statistics.variance import Covariance
from sqlsurvey.surveysql.compiling.symbolic import SqlValue, Symbolic
from sqlsurvey.surveysql.compiling.totals import CompiledTotals
from sqlsurvey.surveysql.query.arithmetic import Arithmetic


@dataclass(frozen=True)
class ValidSize:
    """The columns with the count and the weight of an aggregate's valid rows."""

    count: str
    weight: str
    totals: tuple[str, ...] = ()
    """The aggregate's totals. A window takes a domain's rows if it has a slope on one."""


@dataclass
class Estimate:
    """One estimate of a query, as the templates see it."""

    number: int
    formula: Symbolic
    count: str
    """The column that counts its valid rows."""
    weight: str
    """The column that totals their weights."""
    interval: str
    is_total: bool
    is_arithmetic: bool
    whole: float
    """For the mean or total of a condition, the value of a row that meets it, such as 100."""
    sizes: list[ValidSize]
    """The size of the estimate's valid rows, or with windows, that of each aggregate's."""
    has_windows: bool = False
    parts: list["Estimate"] = field(default_factory=list)
    """The estimates in the formula. If one has no standard error, neither has the whole."""
    arguments: list[Symbolic] = field(default_factory=list)
    """The arguments of its roots, powers and logarithms."""
    element_variance: Symbolic | None = None
    """The variable's variance in the domain, if a design effect is wanted and it has one."""
    is_constant: str = "TRUE"
    """The condition under which an se of 0 is down to luck: for a mean, that no values differ."""

    @property
    def every_part(self) -> list["Estimate"]:
        """The estimates from which this one is computed, at any depth."""
        return [one for part in self.parts for one in (part, *part.every_part)]


class EstimateMaker:
    """Turns statistics into formulas, and registers the sums that those need with `totals`."""

    def __init__(self, totals: CompiledTotals, wanted: int) -> None:
        """`wanted` is how many estimates the query itself has."""
        self._totals = totals
        self.faults: dict[str, str] = {}
        """Messages, each with a condition on a domain's totals that should stop the query."""
        self.parts: list[Estimate] = []
        """The estimates that are only parts of others. They are numbered after the query's own."""
        self._numbers = count(wanted + 1)

    def add(self, place: int, statistic: Statistic, with_deff: bool) -> Estimate:
        if isinstance(statistic, Arithmetic) and statistic.windows:
            return self._with_windows(place, statistic)
        totals, valid = self._totals, statistic.valid
        arguments: list[Symbolic] = []
        whole = self._whole(statistic)
        found = Estimate(
            place,
            self._formula(statistic, arguments),
            totals.count(valid),
            totals.total(valid.one).value,
            statistic.interval or usual_interval(whole, _is_total(statistic)),
            _is_total(statistic),
            isinstance(statistic, Arithmetic),
            whole or 1,
            [self._size(valid)],
            arguments=arguments,
        )
        if isinstance(statistic, Arithmetic) and not statistic.multiple:
            for one in statistic.aggregates:
                if not _is_total(one) or (statistic.compares_totals and totals.stages):
                    found.parts.append(self.add(next(self._numbers), one, with_deff=False))
                    self.parts.append(found.parts[-1])
        if found.is_total:
            found.is_constant = "FALSE"
        if isinstance(statistic, Mean):
            found.is_constant = " = ".join(totals.range(valid.term("y", statistic.y)))
        if with_deff and isinstance(statistic, Total | Mean):
            found.element_variance = self._moments(valid, statistic.y, statistic.y).aa
        return found

    def _with_windows(self, place: int, statistic: Arithmetic) -> Estimate:
        formula = self._formula(statistic, [])
        sizes = [
            self._size(one.valid, *self._formula(one, []).slopes) for one in statistic.aggregates
        ]
        return Estimate(
            place,
            formula,
            count=f"n_across_{place}",
            weight=f"weight_across_{place}",
            interval=usual_interval(None, statistic.is_total),
            is_total=statistic.is_total,
            is_arithmetic=False,
            whole=1,
            sizes=sizes,
            has_windows=True,
        )

    def _size(self, valid: ValidRows, *totals: str) -> ValidSize:
        return ValidSize(self._totals.count(valid), self._totals.total(valid.one).value, totals)

    def _whole(self, statistic: Statistic) -> float | None:
        """The statistic's `Fit.whole`."""
        if isinstance(statistic, Arithmetic) and statistic.multiple:
            whole = self._whole(statistic.aggregates[0])
            return whole and whole * statistic.multiple
        is_of_condition = isinstance(statistic, Mean | Total) and self._totals.is_condition(
            statistic.y
        )
        return 1 if is_of_condition else None

    def _formula(self, statistic: Statistic, arguments: list[Symbolic]) -> Symbolic:
        totals, valid = self._totals, statistic.valid
        match statistic:
            case Count():
                return totals.total(valid.one)
            case Total():
                self._require_digits(statistic, statistic.y)
                return totals.total(valid.term("y", statistic.y))
            case Mean():
                self._require_digits(statistic, statistic.y)
                return totals.total(valid.term("y", statistic.y)) / totals.total(valid.one)
            case GeometricMean(y=y, not_positive=rows):
                self.faults[f"{y.name} is 0 or less on some rows, so it has no geometric mean."] = (
                    f"{totals.count(rows)} > 0 OR {totals.total(rows.one).value} <> 0"
                )
                return self._formula(statistic.mean_of_logs, []).exp()
            case Covariance() | Correlation():
                return statistic.formula(self._moments(valid, *statistic.pair))
            case Arithmetic():
                # It is written for `Linearized`, whose arithmetic a `Symbolic` has too.
                compute: Callable[..., Any] = statistic.formula
                parts = {one: self._formula(one, []) for one in statistic.aggregates}
                return cast(Symbolic, compute(parts, arguments))
        reason = f"{statistic.name} takes several passes over the rows"
        if statistic.name == "quantile":
            reason = "a quantile is no function of totals"
        raise QueryError(
            f"{statistic.label} can't be compiled, since {reason}. Use "
            + argument("run_sql")
            + ", and store its result with CREATE TABLE."
        )

    def _require_digits(self, statistic: Statistic, y: Operand) -> None:
        """Stop if y varies, but by so little beside its size that its totals would round that off.

        Centring y would mend that, but would make every query hold all its rows in a window.
        """
        least, greatest = self._totals.range(statistic.valid.term("y", y))
        level, width = f"abs({greatest})", f"({greatest} - {least})"
        message = (
            f"The values in {statistic.label} are so large beside their spread that its "
            "standard error would lose its digits. Subtract a number near their mean inside "
            "the aggregate, or use " + argument("run_sql") + "."
        )
        is_lost = (
            f"{width} > {number(safeguards.VALUE_ROUNDING)} * {level} "
            f"AND {level} > {number(safeguards.MOST_LEVEL_TO_RANGE)} * {width}"
        )
        # Two aggregates may have the same label.
        earlier = self.faults.get(message)
        self.faults[message] = f"{earlier} OR {is_lost}" if earlier else is_lost

    def _moments(self, valid: ValidRows, a: Operand, b: Operand) -> CentralMoments[Symbolic]:
        totals = self._totals
        centres = {y: totals.centre(y, valid) for y in (a, b)}
        values = {y: SqlValue(centre.alias) for y, centre in centres.items()}
        aa, ab, bb = MomentTerms(valid, a, b, centres).moments(totals.total, values)
        return CentralMoments(aa, ab, bb, SqlValue(totals.count(valid)))


def _is_total(statistic: Statistic) -> bool:
    return (
        statistic.is_total
        if isinstance(statistic, Arithmetic)
        else isinstance(statistic, Total | Count)
    )
