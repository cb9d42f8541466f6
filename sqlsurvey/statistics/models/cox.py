"""Cox's model: the weighted partial likelihood, from one pass's sums by time.

At a time with d events of mean weight m, Efron's rule takes d steps, at the shares f = j/d. With
r = exp(η), a step's S(f) is Σw·r over the rows at risk, less f times that over the events. Its mean
is x̄(f) = u + v/S(f), where u is the events' own mean. So every sum over the steps follows from Σ1/S
and Σ1/S². Breslow's rule has f = 0 at every step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import special

from sqlsurvey.basics.arrays import Floats, Ints, quotient
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.scores import Matrix, Scores
from sqlsurvey.core.terms import Expression, Operand, Parameter, Term, rows_with_weight
from sqlsurvey.core.totals import Totals
from sqlsurvey.errors import QueryError
from sqlsurvey.statistics.models.linear_algebra import ALIASED_SHARE, invert
from sqlsurvey.statistics.models.newton import Equations
from sqlsurvey.statistics.models.predictors import FULL_SAMPLE
from sqlsurvey.statistics.risk_sets import RiskSets, RiskSums

MOST_COEFFICIENTS = 250
_MOST_NUMBERS = 200_000_000
"""The most numbers that one pass under one weight may bring to Python."""


@dataclass(frozen=True)
class Hazards:
    """The partial likelihood at some coefficients. Arrays by time end in an axis of weights."""

    gradient: Floats
    information: Floats
    risk: Operand
    """r on each row."""
    hazard: Floats
    """For each class, the sum of c·m/S over its times and their steps."""
    mean_hazard: tuple[Floats, Floats]
    """For each time, the sums of m·x̄/S and of f·m·x̄/S."""
    mean: Floats
    """For each time, the mean of x̄ over the steps."""


@dataclass(frozen=True)
class CoxEquations(Equations):
    """The design matrix keeps its intercept, whose coefficient is held at 0."""

    risk_sets: RiskSets
    cell: Ints
    """The cell of each class of the risk sets."""
    means: Floats
    """Each domain's mean of each column. The linear predictor is centred, so that r stays small."""
    is_efron: bool

    @classmethod
    async def started(
        cls, sample: DomainSample, glm: Equations, risk_sets: RiskSets, cell: Ints, ties: str
    ) -> tuple["CoxEquations", Floats]:
        """The equations for a GLM's design matrix, and the first step from 0."""
        means, skipped = glm.moments[:, 0], glm.skipped.copy()
        skipped[:, 0] = True
        moments = glm.moments - means[:, :, None] * means[:, None, :]
        own = risk_sets, cell, means, ties == "efron"
        equations = cls(glm.family, glm.predictors, glm.response, skipped, moments, *own)
        if glm.predictors.size > MOST_COEFFICIENTS + 1 or equations.numbers > _MOST_NUMBERS:
            raise QueryError(
                f"A Cox model takes at most {MOST_COEFFICIENTS} coefficients, and fewer numeric "
                "terms where the times are many. Round the time, or use strata() for a factor."
            )
        found = await equations.hazards(sample, 0 * means)
        inverse, aliased = invert(found.information, skipped)
        step = np.nan_to_num(np.einsum("dij,dj->di", inverse, found.gradient))
        step *= np.minimum(1, quotient(1, equations.size(step), 1))[:, None]
        return replace(equations, skipped=aliased), step

    @property
    def numbers(self) -> int:
        size, values = self.predictors.size, len(self.predictors.gradient_terms([1]))
        by_class = len(self.cell) * (values * (values + 5) // 2 + 2)
        return by_class + 8 * len(self.risk_sets.event_domain) * size + self.means.size * size

    async def derivatives(
        self, sample: DomainSample, coefficients: Floats, weight: Term, wanted: tuple[bool, bool]
    ) -> tuple[Floats, Floats]:
        found = await self.hazards(sample, coefficients, weight, wanted[1])
        return found.gradient, found.information

    async def hazards(
        self,
        sample: DomainSample,
        coefficients: Floats,
        weight: Term = FULL_SAMPLE,
        has_information: bool = True,
    ) -> Hazards:
        """One pass. The coefficients have a first axis of replicates if the weight has."""
        predictors, sets = self.predictors, self.risk_sets
        risk = self._risk(coefficients)
        plain, risky = (predictors.gradient_terms([one], weight) for one in (1, risk))
        products = predictors.information_terms({(0, 0): risk}, weight) if has_information else {}
        rows = rows_with_weight(predictors.valid, weight)
        terms = dict.fromkeys([rows, *plain, *risky, *products.values()])
        totals = await sample.totals(without_scores=list(terms), split_by=sets.grouping.keys)

        def by_class(some: Sequence[Term]) -> Floats:
            sums = [totals.by(sets.grouping).sum(term) for term in some]
            return np.concatenate(sums).reshape(len(some) * len(self.cell), -1)

        d = self._counting.of(by_class([rows]))[1]
        weighted = self._by_column.of(by_class(plain))[1]
        survivors, events = self._by_column.of(by_class(risky))
        has_events = d > 0
        m, is_tied = quotient(weighted[:, :1], d, 0), (d > 1) & self.is_efron
        whole, tied = survivors[:, :1] + events[:, :1], np.where(is_tied, events[:, :1], 0)
        first, second = _inverse_sums(np.where(is_tied, survivors[:, :1], whole), tied, d)
        u = quotient(events, tied, 0)
        v = np.where(is_tied, survivors - survivors[:, :1] * u, survivors + events) * has_events
        f_first, f_second = (
            quotient(whole * first - d, tied, 0),
            quotient(whole * second - first, tied, 0),
        )
        mean = u + v * quotient(first, d, 0)
        hazard = sets.while_at_risk((m * first)[:, 0]) - sets.at_own_time((m * f_first)[:, 0])

        gradient = self._by_domain(weighted - weighted[:, :1] * mean)
        information = np.zeros((*gradient.shape, predictors.size))
        if products:
            sums = np.array([self._by_cell @ (hazard * by_class([t])) for t in products.values()])
            information = predictors.to_matrices(list(products), sums)
            gross = np.abs(np.einsum("...ii->...i", information))
            information -= self._outer(u, m * (d * u + first * v))
            information -= self._outer(v, m * (first * u + second * v))
            # A column that is constant in every risk set leaves only rounding.
            varies = np.abs(np.einsum("...ii->...i", information)) > ALIASED_SHARE * gross
            information *= varies[..., None] & varies[..., None, :]
        if not weight.replicates:
            gradient, information = gradient[0], information[0]
        mean_hazard = m * (u * first + v * second), m * (u * f_first + v * f_second)
        return Hazards(gradient, information, risk, hazard, mean_hazard, mean)

    def residual_terms(self, found: Hazards) -> tuple[list[Term], list[Term]]:
        """A row's score residual is (e − r·hazard)·x, less a term for each column of x."""
        sets, valid, risk = self.risk_sets, self.predictors.valid, found.risk

        def by_class(name: str, values: Floats) -> Parameter:
            return Parameter(name, sets.grouping, values)

        text = "{event} - {r} * {expected}"
        event, hazard = (
            by_class("event", 1.0 * sets.is_event),
            by_class("hazard", found.hazard[:, 0]),
        )
        slopes = self.predictors.gradient_terms(
            [Expression(text, event=event, r=risk, expected=hazard)]
        )
        at_risk, tied = (one[:, :, 0] for one in found.mean_hazard)
        expected = sets.while_at_risk(at_risk) - sets.at_own_time(tied)
        pairs = zip(sets.at_own_time(found.mean[:, :, 0]).T, expected.T, strict=True)
        means = [
            Expression(text, event=by_class("mean", own), r=risk, expected=by_class("expected", x))
            for own, x in list(pairs)[1:]
        ]
        return slopes, [valid.term("residual_mean", one) for one in means]

    def residual_scores(self, totals: Totals, slopes: list[Term], means: list[Term]) -> Scores:
        """The scores of the gradient, for every domain's coefficients laid end to end.

        `totals` are by domain.
        """
        scores, (count, size) = self.predictors.scores(totals, slopes), self.means.shape
        for column, term in enumerate(means, 1):
            places = np.arange(count) * size + column, np.arange(count)
            scores += totals.scores(term).combined(
                Matrix((-np.ones(count), places), (count * size, count))
            )
        return scores

    def _risk(self, coefficients: Floats) -> Operand:
        if not coefficients.any() and self.predictors.each[0].offset is None:
            return 1  # The model's first pass has these sums.
        centred = coefficients.copy()
        centred[..., 0] = -(coefficients * self.means)[..., 1:].sum(axis=-1)
        eta = self.predictors.on_rows(centred)
        return self.family.prediction(self.predictors, eta, self.response)[0]

    @cached_property
    def _counting(self) -> RiskSums:
        return self.risk_sets.single()

    @cached_property
    def _by_column(self) -> RiskSums:
        """From each gradient term's sum in each class, to the design matrix's columns."""
        entries, count = self.predictors.columns_of(self.cell), len(self.cell)
        shape = self.predictors.size, entries.shape[0]
        return self.risk_sets.totalling(
            entries.row % count, entries.col % shape[0], entries.row, shape
        )

    @cached_property
    def _by_cell(self) -> Matrix:
        places = self.cell, np.arange(len(self.cell))
        return Matrix(
            (np.ones(len(self.cell)), places), (len(self.predictors.domain), len(self.cell))
        )

    def _domain_times(self) -> list[slice]:
        bounds = np.searchsorted(self.risk_sets.event_domain, np.arange(len(self.means) + 1))
        return [slice(*ends) for ends in pairwise(bounds)]

    def _by_domain(self, values: Floats) -> Floats:
        """Sums over each domain's times, as weights by domains by columns."""
        return np.stack([values[times].sum(axis=0).T for times in self._domain_times()], axis=1)

    def _outer(self, left: Floats, right: Floats) -> Floats:
        """The sums of outer products over each domain's times, for each weight and domain."""
        left, right = left.transpose(2, 1, 0).copy(), right.transpose(2, 0, 1).copy()
        return np.stack([left[:, :, t] @ right[:, t] for t in self._domain_times()], axis=1)


@np.errstate(all="ignore")
def _inverse_sums(rest: Floats, tied: Floats, d: Floats) -> tuple[Floats, Floats]:
    """Σ 1/S and Σ 1/S² for S = rest + tied·k/d, over k from 1 to d. Both are 0 where d is 0."""
    first, second = quotient(d, rest, 0), quotient(d, rest * rest, 0)
    if (some := tied != 0).any():
        step, count = tied[some] / d[some], d[some]
        ends = rest[some] + step, rest[some] + tied[some]
        # In units of the step, S runs upwards from `low`. Negative weights may turn it round.
        sign = np.where(ends[0] * ends[1] > 0, np.sign(ends[0]), np.nan)
        low, step = np.minimum(*np.abs(ends)) / np.abs(step), np.abs(step)
        high = low + count
        # For large arguments the polygamma functions' differences cancel, so their series serve.
        a, b = 1 / low, 1 / high
        series = np.log1p(count * a) + (a - b) / 2 + (a**2 - b**2) / 12 - (a**4 - b**4) / 120
        squares = count * a * b + (a**2 - b**2) / 2 + (a**3 - b**3) / 6 - (a**5 - b**5) / 30
        near = low < 300
        series[near] = special.digamma(high[near]) - special.digamma(low[near])
        squares[near] = special.zeta(2, low[near]) - special.zeta(2, high[near])
        first[some], second[some] = sign * series / step, squares / step**2
    return first, second
