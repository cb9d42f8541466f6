"""Generalised linear models. A family is a few lines of SQL in y and the linear predictor eta."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from string import Formatter
from typing import Any

import numpy as np
from scipy import special

from sqlsurvey.basics.arrays import Floats, Ints, quotient
from sqlsurvey.core.safeguards import SUM_ROUNDING
from sqlsurvey.core.terms import Expression, Intermediate, Operand
from sqlsurvey.engines.templates import number
from sqlsurvey.statistics.models.family import Coefficients, Family, RowLikelihood
from sqlsurvey.statistics.models.predictors import Predictors


@dataclass(frozen=True)
class Glm:
    """A distribution and a link."""

    sql: Mapping[str, str]
    """Named numbers, each in terms of y, eta and others: the mean `mu`, its slope `mu_slope`, the
    log likelihood's slope `score`, its `curvature`, that `expected`, and the `deviance`."""
    link: Callable[[Floats], Floats]
    mu_slope: Callable[[Floats], Floats]
    """dμ/dη, given μ."""
    refused: str | None = None
    """The condition on y that the family can't take."""
    takes: str = ""
    extremes: tuple[float, ...] = ()
    """The responses that the mean reaches only at an infinite linear predictor."""


def _half_erfcx() -> str:
    """The normal tail beyond |z| over exp(−z²/2), in terms of t = 1 / (1 + |z|/4).

    Neither engine has the normal distribution. This polynomial gives it to 15 digits for every z.
    """

    def over_t(u: Any) -> Any:
        t = (u + 1) / 2
        return special.erfcx(4 * (1 / t - 1) / math.sqrt(2)) / 2 / t

    first, *rest = np.polynomial.chebyshev.cheb2poly(
        np.polynomial.chebyshev.chebinterpolate(over_t, 24)
    )[::-1]
    sql = number(first)
    for coefficient in rest:
        sql = f"({sql} * {{u}} + {number(coefficient)})"
    return f"({{u}} + 1) / 2 * {sql}"


_ROOT_2_PI = number(math.sqrt(2 * math.pi))
# Every exponent is kept within ±150, since PostgreSQL stops if a product underflows.
_LOG_LINK = {"mu": "exp(greatest(least({eta}, 150), -150))", "mu_slope": "{mu}"}
_SHARES = "{y} < 0 OR {y} > 1", "0 and 1, a share between them, or a condition", (0, 1)
_SATURATED = "CASE WHEN {y} > 0 AND {y} < 1 THEN {y} * ln({y}) + (1 - {y}) * ln(1 - {y}) ELSE 0 END"
"""The log likelihood of a share y where the mean is y."""


def _normal_density(mu: Floats) -> Floats:
    """The density at the point that has the probability mu below it."""
    return np.asarray(np.exp(-(special.ndtri(mu) ** 2) / 2) / math.sqrt(2 * math.pi))


@cache
def glms() -> dict[str, Glm]:
    linear = {
        "mu": "{eta}",
        "mu_slope": "1",
        "score": "{y} - {eta}",
        "curvature": "1",
        "expected": "1",
        "deviance": "{score} * {score}",
    }
    logistic = {
        "mu": "1 / (1 + exp(greatest(least(-{eta}, 150), -150)))",
        "mu_slope": "{mu} * (1 - {mu})",
        "score": "{y} - {mu}",
        "curvature": "{mu_slope}",
        "expected": "{mu_slope}",
        "saturated": _SATURATED,
        "deviance": "2 * ({saturated} + ln(1 + exp(-least(abs({eta}), 150))) "
        "+ (greatest({eta}, 0) - {y} * {eta}))",
    }
    probit = {
        "u": "2 / (1 + abs({eta}) / 4) - 1",
        "mills": _half_erfcx(),
        "bell": "exp(-least({eta} * {eta} / 2, 150))",
        "tail": "{mills} * {bell}",
        "mu": "CASE WHEN {eta} < 0 THEN {tail} ELSE 1 - {tail} END",
        "mu_slope": f"{{bell}} / {_ROOT_2_PI}",
        # The share of y on the side that eta makes less likely, and the hazards of the two sides.
        "unlikely": "CASE WHEN {eta} < 0 THEN {y} ELSE 1 - {y} END",
        "far": f"1 / ({_ROOT_2_PI} * {{mills}})",
        "near": "{mu_slope} / (1 - {tail})",
        "score": "CASE WHEN {eta} < 0 THEN -1 ELSE 1 END "
        "* ((1 - {unlikely}) * {near} - {unlikely} * {far})",
        "curvature": "(1 - {unlikely}) * {near} * ({near} + abs({eta})) "
        "+ {unlikely} * {far} * ({far} - abs({eta}))",
        "expected": "{near} * {far}",
        "saturated": _SATURATED,
        "deviance": "2 * {saturated} + {unlikely} * ({eta} * {eta} - 2 * ln({mills})) "
        "- 2 * (1 - {unlikely}) * ln(1 - {tail})",
    }
    poisson = _LOG_LINK | {
        "score": "{y} - {mu}",
        "curvature": "{mu}",
        "expected": "{mu}",
        "deviance": "2 * (CASE WHEN {y} > 0 THEN {y} * ln({y} / {mu}) ELSE 0 END - {score})",
    }
    gamma = _LOG_LINK | {
        "score": "{curvature} - 1",
        "curvature": "{y} / {mu}",
        "expected": "1",
        "deviance": "CASE WHEN {y} > 0 THEN 2 * ({score} - ln({curvature})) END",
    }
    return {
        "linear": Glm(linear, np.asarray, np.ones_like),
        "logistic": Glm(logistic, special.logit, lambda mu: mu * (1 - mu), *_SHARES),
        "probit": Glm(probit, special.ndtri, _normal_density, *_SHARES),
        "poisson": Glm(poisson, np.log, np.asarray, "{y} < 0", "numbers from 0 up", (0,)),
        "gamma": Glm(gamma, np.log, np.asarray, "{y} <= 0", "positive numbers"),
        # Cox's model takes only r = mu, and that a level with no events is certain.
        "cox": Glm(poisson, np.log, np.asarray, extremes=(0,)),
    }


class GlmFamily(Family):
    """One linear predictor, and a numeric response."""

    def __init__(self, glm: Glm, y: Operand, mean: Floats, sd: Floats) -> None:
        """`mean` and `sd` are the response's, in each domain."""
        self.is_linear = glm.sql["mu"] == "{eta}"
        self.predicts_probability = glm.extremes == (0, 1)
        self._glm, self._y, self._mean, self._sd = glm, y, mean, sd

    def coefficients(self, columns: int) -> Coefficients:
        every = np.arange(columns)
        return Coefficients(every, None, np.zeros((len(self._mean), columns), bool), every)

    def predictors(self, design: Predictors, response: Ints) -> Predictors:
        return design

    @np.errstate(all="ignore")
    def start(self, fitted: Floats, constant: Floats, offset: Floats) -> Floats:
        """One step of Newton's method from the model in which every row has the same mean."""
        slope = quotient(1, self._glm.mu_slope(self._mean))
        if not self.is_linear:
            slope = np.minimum(slope, quotient(3, self._sd, 0))
        level = self._glm.link(self._mean) - slope * self._mean
        return level[:, None] * constant + slope[:, None] * fitted - offset

    def step_unit(self) -> Floats | float:
        return self._sd + 1e-6 * np.abs(self._mean) + 1e-300 if self.is_linear else 1.0

    def deviance_rounding(self) -> Floats | float:
        if self.is_linear:
            return (SUM_ROUNDING * self._mean) ** 2
        if 1 in self._glm.extremes:
            return SUM_ROUNDING
        return SUM_ROUNDING * np.minimum(np.abs(self._mean), 1)

    def likelihood(
        self, predictors: Predictors, eta: Sequence[Operand], response: Ints
    ) -> RowLikelihood:
        score, curvature, expected, deviance = self._named(
            predictors, eta, "score", "curvature", "expected", "deviance"
        )
        return RowLikelihood([score], {(0, 0): curvature}, {(0, 0): expected}, deviance)

    def prediction(
        self, predictors: Predictors, eta: Sequence[Operand], response: Ints
    ) -> tuple[Operand, Sequence[Operand]]:
        mu, slope = self._named(predictors, eta, "mu", "mu_slope")
        return mu, [slope]

    def _named(self, predictors: Predictors, eta: Sequence[Operand], *names: str) -> list[Operand]:
        known: dict[str, Operand] = {"y": self._y, "eta": eta[0]}

        def find(name: str) -> Operand:
            if name not in known:
                text = self._glm.sql[name]
                used = {part: find(part) for _, part, _, _ in Formatter().parse(text) if part}
                if text == "1" or text.strip("{}") in used:
                    known[name] = used.get(text.strip("{}"), 1)
                else:
                    known[name] = Intermediate(Expression(text, **used), predictors.valid, name)
            return known[name]

        return [find(name) for name in names]
