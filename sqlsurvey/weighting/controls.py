"""The columns whose population totals are known, and the factors that they give a row."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.core.array_formulas import computed
from sqlsurvey.core.replicate_terms import ByReplicate, LinearPredictor, ReplicateWeights
from sqlsurvey.core.terms import Alias, Expression, Operand, total_of
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.engines.templates import added, number
from sqlsurvey.weighting.classes import read_classes

_LARGEST_EXPONENT = 200


@dataclass(frozen=True)
class Controls:
    """Rows that agree on every categorical control share a profile."""

    categories: tuple[Column, ...]
    centers: Mapping[Column, float]
    """Each numeric control, with the centre that is subtracted to keep its sums accurate."""

    @property
    def columns(self) -> list[Column]:
        return [*self.categories, *self.centers]

    @property
    def keys(self) -> tuple[Column, ...]:
        """The ids that the controls read."""
        return ()

    def read(self, rows: Rows, step: int, weight: str) -> list[str]:
        """Add a step's controls to a query, and give the categories' aliases.

        `weight` is the alias of the weight before the step.
        """
        for alias, column in zip(self.aliases(step), self.centers, strict=True):
            rows.name(alias, rows.reader.number(column))
        return read_classes(rows, self.categories)

    def aliases(self, step: int) -> list[str]:
        """The numeric controls' aliases."""
        return [f"control_{step}_{n}" for n in range(len(self.centers))]

    def centered(self, step: int) -> list[str]:
        """The SQL for each numeric control less its centre."""
        pairs = zip(self.aliases(step), self.centers.values(), strict=True)
        return [f"({alias} - {number(center)})" if center else alias for alias, center in pairs]

    def values(self, step: int) -> list[Operand]:
        """The centred controls, as operands."""
        return [
            Alias(sql) if sql.isidentifier() else Expression(sql) for sql in self.centered(step)
        ]

    def regressors(self, step: int) -> list[Operand]:
        """`values` for the terms of a score, which name the user's columns."""
        return [Expression("{x} - {center}", x=x, center=c) for x, c in self.centers.items()]

    def own_values(self, step: int) -> list[Operand]:
        """The centred values whose totals are known. Only households' means differ from them."""
        return self.values(step)

    def own_regressors(self, step: int) -> list[Operand]:
        """`own_values` for the terms of a score."""
        return self.regressors(step)

    def bounding_weights(self, step: int, weight: str) -> tuple[str, str]:
        """The least and the greatest weight before the step, among the rows that share a factor."""
        return weight, weight

    def predictor(self, step: int, offset: str, slopes: Floats) -> str:
        """SQL for t: the offset of a row's profile, plus a slope times each numeric control."""
        pairs = zip(slopes, self.centered(step), strict=True)
        return f"({added([offset, *(f'{number(slope)} * {x}' for slope, x in pairs)])})"

    def replicated(self, step: int, profile: Operand, offsets: Floats, slopes: Floats) -> Operand:
        """t in each replicate, given replicates by profiles and replicates by numeric controls."""
        numeric = LinearPredictor(self.values(step), 0, slopes[:, None])
        return total_of([ByReplicate("offset", profile, offsets), *[numeric] * bool(self.centers)])


@dataclass(frozen=True)
class Link:
    """The function g that turns a row's linear predictor t into its weight's factor."""

    method: str = "linear"
    low: float | None = None
    high: float | None = None

    def factor(self, t: str) -> str:
        """SQL for g(t), which is NULL where t is."""
        low, high = self.low, self.high
        if self.method == "logit":
            assert low is not None and high is not None
            steepness = (high - low) / (1 - low) / (high - 1)
            odds = _exp(f"{number(-steepness)} * ({t})")
            shift = number((high - 1) / (1 - low))
            value = f"{number(low)} + {number(high - low)} / (1 + {shift} * {odds})"
        else:
            value = f"1 + {t}" if self.method == "linear" else _exp(t)
            value = value if low is None else f"greatest({value}, {number(low)})"
            value = value if high is None else f"least({value}, {number(high)})"
        # least and greatest pass over NULL.
        return f"({value})" if self == Link() else f"CASE WHEN {t} IS NOT NULL THEN {value} END"

    def of(self, t: Floats) -> Floats:
        """g(t) for an array."""
        return np.asarray(computed(self.factor("{t}"), {"t": t}))

    def slope_at(self, g: Floats) -> Floats:
        """g′(t) for an array of g(t)."""
        return np.asarray(computed(self.derivative("{g}"), {"g": g}) + 0 * g)

    def derivative(self, g: str) -> str:
        """SQL for g′(t), given g(t)."""
        low, high = self.low, self.high
        if self.method == "logit":
            assert low is not None and high is not None
            scale = number(1 / (1 - low) / (high - 1))
            return f"({g} - {number(low)}) * ({number(high)} - {g}) * {scale}"
        slope = g if self.method == "raking" else "1e0"
        bounds = {">": low, "<": high}
        inside = [f"{g} {sign} {number(b)}" for sign, b in bounds.items() if b is not None]
        return f"CASE WHEN {' AND '.join(inside)} THEN {slope} ELSE 0 END" if inside else slope


@dataclass(frozen=True)
class WeightBounds:
    """Bounds on the adjusted weights. Over a row's weight, they bound that row's factor."""

    low: float
    high: float

    def held(self, g: str, lightest: str, heaviest: str, scale: str = "1e0") -> str:
        """SQL for the factor g, held within the bounds. A weight that is not positive has none."""
        value = g
        for bound, hold, w in ((self.low, "greatest", lightest), (self.high, "least", heaviest)):
            if bound < np.inf:
                limit = (
                    f"CASE WHEN {w} > 0 AND {scale} > 0 THEN {number(bound)} * {scale} / {w} END"
                )
                value = f"{hold}({value}, {limit})"
        return f"CASE WHEN {g} IS NOT NULL THEN {value} END"

    def conflict(self, link: Link, lightest: str, heaviest: str) -> str:
        """SQL for the condition that no factor which `link` allows meets both bounds."""
        low, high = number(self.low * (1 - 1e-12)), self.high * (1 + 1e-12)
        tests = [f"{lightest} < 0"]
        if link.high is not None:
            tests.append(f"{number(link.high)} * {lightest} < {low}")
        if high < np.inf:
            tests.append(f"{low} * {heaviest} > {number(high)} * {lightest}")
            if link.low is not None:
                tests.append(f"{number(link.low)} * {heaviest} > {number(high)}")
        return f"{heaviest} <> 0 AND ({' OR '.join(tests)})"

    def held_operand(
        self,
        g: Operand,
        controls: Controls,
        step: int,
        weight: str,
        before: ReplicateWeights | None,
    ) -> Operand:
        """`held` in the full sample, or in replicates, whose bounds grow with the base factor."""
        scale: Operand = 1.0
        if before:
            given = {"w": Alias(weight), "base": before.base_factor, "r": before.weight}
            scale = Expression("{w} * {base} / nullif({r}, 0)", **given)
        lightest, heaviest = map(Alias, controls.bounding_weights(step, weight))
        text = self.held("{g}", "{lightest}", "{heaviest}", "{scale}")
        return Expression(text, g=g, lightest=lightest, heaviest=heaviest, scale=scale)


def is_free(held: str, g: str) -> str:
    """SQL for the condition that a factor has not been held at a bound on the weights."""
    return f"{held} <= {g} AND {held} >= {g}"


def _exp(exponent: str) -> str:
    return f"exp(greatest(least({exponent}, {_LARGEST_EXPONENT}), -150))"
