"""The ratio, difference and regression estimators, which use the known total of x."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sqlsurvey.basics.notes import Note
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.options import read_options
from sqlsurvey.core.passes import together
from sqlsurvey.core.statistic import Plan, Statistic
from sqlsurvey.core.terms import Expression, ValidRows
from sqlsurvey.data.rows.columns import Column, one_column
from sqlsurvey.errors import QueryError, argument, require_choice
from sqlsurvey.statistics.central_moments import central_moments
from sqlsurvey.statistics.mean import Mean
from sqlsurvey.statistics.ratio import Ratio
from sqlsurvey.statistics.total import Total


def assisted(
    name: str, y: object, x: object, x_total: Any, model: str, size: Any, options: Mapping[str, Any]
) -> Plan:
    """The plan for an assisted `total` or `mean`, where `size` is the population's size."""
    scope, settings = read_options(options, domains=False)
    require_choice("model", model, ("ratio", "regression", "difference"))
    if not is_number(x_total):
        raise QueryError(
            argument("x_total") + f" takes the population's total of x, a number, not {x_total!r}."
        )
    needs_size = name == "mean" or model == "regression"
    if (needs_size or size is not None) and not (is_number(size) and size > 0):
        raise QueryError(
            f"The {model} estimator of a {name} takes "
            + argument("population")
            + f", the population's size: a positive number, not {size!r}."
        )
    value, known = one_column("y", y), one_column("x", x)
    valid, population = ValidRows(value, known), float(size or 1)
    statistic = Assisted(value.name, valid, value, known, float(x_total), population, model, name)
    return Plan(scope, settings, [statistic])


@dataclass(frozen=True, eq=False)
class Assisted(Statistic):
    """The total of y, or the mean, which is that total over the population's size."""

    y: Column
    x: Column
    x_total: float
    population: float
    model: str
    quantity: str

    @property
    def name(self) -> str:
        return self.quantity

    async def fit(self, sample: DomainSample) -> Fit:
        models = {
            "ratio": self._ratio,
            "difference": self._difference,
            "regression": self._regression,
        }
        total = await models[self.model](sample)
        return _times(total, 1 / self.population) if self.quantity == "mean" else total

    async def _ratio(self, sample: DomainSample) -> Fit:
        ratio = await Ratio(self.label, self.valid, self.y, self.x).fit(sample)
        [undefined] = ratio.notes.values()
        return replace(_times(ratio, self.x_total), notes={Note.ZERO_X_TOTAL: undefined})

    async def _difference(self, sample: DomainSample) -> Fit:
        difference = Expression("{y} - {x}", y=self.y, x=self.x)
        total = await Total(self.label, self.valid, difference).fit(sample)
        return replace(total, estimates=total.estimates + self.x_total)

    async def _regression(self, sample: DomainSample) -> Fit:
        """N times the fitted line's height at the population's mean of x."""
        label, valid = self.label, self.valid
        first = await central_moments(sample, valid, self.y, self.x)
        slope = np.nan_to_num((first.ab / first.bb).values)
        # The line is fitted again to y less the first line, which keeps the residuals' digits
        # where y and x are large and alike. The height is then the intercept.
        x = Expression("{x} - {mean}", x=self.x, mean=self.x_total / self.population)
        rest = Expression("{y} - {b} * {x}", y=self.y, b=sample.parameter("slope", slope), x=x)
        moments = await central_moments(sample, valid, rest, x)
        of_rest, of_x = await together(Mean(label, valid, v).fit(sample) for v in (rest, x))
        height = of_rest.estimates - moments.ab / moments.bb * of_x.estimates

        # The textbook's variance is that of the residuals' total, and not the height's.
        intercept = sample.parameter("intercept", np.nan_to_num(of_rest.estimates.values))
        residuals = await Total(label, valid, Expression("{y} - {a}", y=rest, a=intercept)).fit(
            sample
        )
        estimates = replace(height * self.population, scores=residuals.estimates.scores)
        undefined = np.isnan(estimates.values) & (residuals.size.n > 0)
        notes = {Note.CONSTANT_X: undefined}
        return replace(residuals, estimates=estimates, notes=notes, is_total=False)


def _times(fit: Fit, factor: float) -> Fit:
    moments = fit.moments and replace(
        fit.moments, total=fit.moments.total * factor, squares=fit.moments.squares * factor**2
    )
    return replace(fit, estimates=fit.estimates * factor, moments=moments)
