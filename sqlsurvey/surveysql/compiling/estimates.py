"""Each statistic that can be compiled, as a formula in totals."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from typing import Any, cast

from sqlsurvey.core import safeguards
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Expression, Operand, ValidRows, product
from sqlsurvey.engines.templates import number
from sqlsurvey.errors import QueryError
from sqlsurvey.inference.intervals import usual_interval
from sqlsurvey.statistics.correlation import Correlation
from sqlsurvey.statistics.count import Count
from sqlsurvey.statistics.geometric_mean import GeometricMean
from sqlsurvey.statistics.mean import Mean
from sqlsurvey.statistics.total import Total
from sqlsurvey.statistics.variance import Covariance, StandardDeviation
from sqlsurvey.surveysql.compiling.gradient import Formula, chain
from sqlsurvey.surveysql.compiling.totals import Totals
from sqlsurvey.surveysql.query.arithmetic import Arithmetic


@dataclass
class Estimate:
    """One estimate of a query, as the templates see it."""

    number: int
    formula: Formula
    count: str
    """The column that counts its valid rows."""
    weight: str
    """The column that totals their weights."""
    interval: str
    is_total: bool
    is_arithmetic: bool
    whole: float
    """For the mean or total of a condition, what a row that meets the condition counts as."""
    parts: list["Estimate"] = field(default_factory=list)
    """The estimates that it is made of, whose errors must be known for its own to be."""
    arguments: list[Formula] = field(default_factory=list)
    """What its arithmetic takes a root, power or logarithm of."""
    element_variance: Formula | None = None
    """The variable's variance in the domain, if a design effect is wanted and it has one."""
    is_constant: str = "TRUE"
    """The condition under which an se of 0 is down to luck: for a mean, that no values differ."""

    @property
    def every_part(self) -> list["Estimate"]:
        """Its parts, and theirs in turn."""
        return [one for part in self.parts for one in (part, *part.every_part)]


class EstimateMaker:
    """Turns statistics into formulas, and asks `totals` for what those need."""

    def __init__(self, totals: Totals, wanted: int) -> None:
        """`wanted` is how many estimates the query itself has."""
        self._totals = totals
        self.faults: dict[str, str] = {}
        """Messages, each with a condition on a domain's totals that should stop the query."""
        self.parts: list[Estimate] = []
        """The estimates that are only parts of others. They are numbered after the query's own."""
        self._numbers = count(wanted + 1)

    def add(self, place: int, statistic: Statistic, with_deff: bool) -> Estimate:
        totals, valid = self._totals, statistic.valid
        arguments: list[Formula] = []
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
            found.element_variance = self._covariance(valid, statistic.y, statistic.y)
        return found

    def _whole(self, statistic: Statistic) -> float | None:
        """As for a `Fit`."""
        if isinstance(statistic, Arithmetic) and statistic.multiple:
            whole = self._whole(statistic.aggregates[0])
            return whole and whole * statistic.multiple
        is_of_condition = isinstance(statistic, Mean | Total) and self._totals.is_condition(
            statistic.y
        )
        return 1 if is_of_condition else None

    def _formula(self, statistic: Statistic, arguments: list[Formula]) -> Formula:
        valid = statistic.valid
        match statistic:
            case Count():
                return self._totals.total(valid.one)
            case Total():
                self._require_digits(statistic, statistic.y)
                return self._totals.total(valid.term("y", statistic.y))
            case Mean():
                self._require_digits(statistic, statistic.y)
                return self._mean(valid, statistic.y)
            case GeometricMean():
                return self._geometric_mean(statistic)
            case Covariance():
                found = self._covariance(valid, statistic.y, statistic.x or statistic.y)
                if statistic.corrected:
                    n = self._totals.count(valid)
                    found *= found.known(f"{n} / nullif({n} - 1e0, 0)")
                return found.sqrt() if isinstance(statistic, StandardDeviation) else found
            case Correlation():
                return self._correlation(valid, statistic.a, statistic.b)
            case Arithmetic(windows=()):
                # It is written for `Linearized`, whose arithmetic a `Formula` has too.
                compute: Callable[..., Any] = statistic.formula
                parts = {one: self._formula(one, []) for one in statistic.aggregates}
                return cast(Formula, compute(parts, arguments))
            case Arithmetic():
                raise QueryError(
                    f"{statistic.label} can't be compiled, since its error reaches across groups. "
                    "Use run_sql, or write it in one group with FILTER: a share is "
                    "sum(x) FILTER (condition) / sum(x), and a change is the difference of two."
                )
        reason = f"{statistic.name} takes several passes over the rows"
        if statistic.name == "quantile":
            reason = "a quantile is no function of totals"
        raise QueryError(
            f"{statistic.label} can't be compiled, since {reason}. Use "
            "run_sql, and store its result with CREATE TABLE."
        )

    def _require_digits(self, statistic: Statistic, y: Operand) -> None:
        """Stop if y varies, but by so little beside its size that its totals would round that off.

        Centring y would mend that, but would make every query hold all its rows in a window.
        """
        least, greatest = self._totals.range(statistic.valid.term("y", y))
        level, width = f"abs({greatest})", f"({greatest} - {least})"
        message = (
            f"The values in {statistic.label} are so large beside their spread that its standard "
            "error would lose its digits. Subtract a number near their mean inside the aggregate, "
            "or use run_sql."
        )
        is_lost = (
            f"{width} > {number(safeguards.VALUE_ROUNDING)} * {level} "
            f"AND {level} > {number(safeguards.MOST_LEVEL_TO_RANGE)} * {width}"
        )
        # Two aggregates may have the same label.
        earlier = self.faults.get(message)
        self.faults[message] = f"{earlier} OR {is_lost}" if earlier else is_lost

    def _mean(self, valid: ValidRows, y: Operand, name: str = "y") -> Formula:
        return self._totals.total(valid.term(name, y)) / self._totals.total(valid.one)

    def _geometric_mean(self, statistic: GeometricMean) -> Formula:
        y, valid = statistic.y, statistic.valid
        rows = ValidRows(*valid.required, Expression("CASE WHEN {y} <= 0 THEN 1 END", y=y))
        # A row of weight 0 does no harm, unless a replicate gives it some.
        self.faults[f"{y.name} is 0 or less on some rows, so it has no geometric mean."] = (
            f"{self._totals.count(rows)} > 0 OR {self._totals.total(rows.one).value} <> 0"
        )
        logarithm = Expression("CASE WHEN {y} > 0 THEN ln({y}) END", y=y)
        self._require_digits(statistic, logarithm)
        return self._mean(valid, logarithm).exp()

    def _covariance(self, valid: ValidRows, a: Operand, b: Operand) -> Formula:
        """Σ w(a − ā)(b − b̄) / Σ w, or 0 where a variable varies only by rounding."""
        centres = {y: self._totals.centre(y, valid) for y in (a, b)}
        centred = {y: Expression("{y} - {mean}", y=y, mean=mean) for y, mean in centres.items()}
        means = {y: self._mean(valid, value, "deviation") for y, value in centred.items()}

        def moment(y: Operand, x: Operand) -> Formula:
            products = self._mean(valid, product(centred[y], centred[x]), "moment")
            return products - means[y] * means[x]

        found = moment(a, b)
        for y, centre in centres.items():
            variance = moment(y, y)
            rounding = (
                f"power({number(safeguards.VALUE_ROUNDING)} * {centre.alias}, 2) + "
                f"{number(safeguards.SQUARES_ROUNDING)} * power({means[y].value}, 2)"
            )
            found *= variance.known(f"CAST(abs({variance.value}) > {rounding} AS DOUBLE)")
        return found

    def _correlation(self, valid: ValidRows, a: Operand, b: Operand) -> Formula:
        aa, ab, bb = (self._covariance(valid, *pair) for pair in ((a, a), (a, b), (b, b)))
        r = ab / (aa.sqrt() * bb.sqrt())
        # Rounding can take a perfect correlation just past 1, or leave it just short.
        perfect = f"abs(abs({r.value}) - 1) < {number(safeguards.SUM_ROUNDING)}"
        value = f"CASE WHEN {perfect} THEN sign({r.value}) ELSE {r.value} END"
        return chain(value, (r, f"CAST(NOT {perfect} AS DOUBLE)"))


def _is_total(statistic: Statistic) -> bool:
    return (
        statistic.is_total
        if isinstance(statistic, Arithmetic)
        else isinstance(statistic, Total | Count)
    )
