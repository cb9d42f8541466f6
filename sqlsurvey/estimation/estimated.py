"""One statistic, as a call estimated it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.core.fit import Fit, Variance
from sqlsurvey.core.statistic import Plan, Statistic
from sqlsurvey.inference import nchs
from sqlsurvey.inference.design_effects import srs_variance
from sqlsurvey.inference.figures import Figures, figures
from sqlsurvey.inference.intervals import usual_interval


@dataclass(frozen=True, eq=False)
class Estimated:
    """Estimates and their variance, from which every other figure follows."""

    plan: Plan
    statistic: Statistic
    fit: Fit
    variance: Variance
    scaled: bool
    """True if the weights look scaled, so that their sum is not the population's size."""
    counted: Floats | None = None
    """The result of `counted_rows`, for shares and counts that NCHS's standards are to judge."""
    imputations: Sequence["Estimated"] = ()
    """For pooled estimates, the same rows in each imputation."""

    @property
    def interval(self) -> str:
        """The kind of limits. Asking for "wald" does not override the statistic's own kind."""
        asked, own = self.plan.interval, self.statistic.interval
        if chosen := (own or asked if asked == "wald" else asked or own):
            return chosen
        if self.counted is not None:
            return nchs.interval_for(self.fit)
        return usual_interval(self.fit.whole, self.fit.is_total)

    def with_settings(self, **changes: Any) -> "Estimated":
        """The same estimates, for figures at another confidence or against another value."""
        return replace(
            self, plan=replace(self.plan, settings=replace(self.plan.settings, **changes))
        )

    @np.errstate(over="ignore", invalid="ignore")
    def exp(self) -> "Estimated":
        """The delta method serves replicates too, so that the covariances agree with `se`."""
        ratios = np.exp(self.fit.estimates.values)
        finite = np.where(np.isinf(ratios), np.nan, ratios)
        estimates = (self.fit.estimates * ratios).with_values(finite)
        variance = self.variance.times(estimates.values)
        fit = replace(self.fit, estimates=estimates, variance=variance)
        imputations = [one.exp() for one in self.imputations]
        return replace(self, fit=fit, variance=variance, imputations=imputations)

    @cached_property
    def figures(self) -> Figures:
        fit, settings = self.fit, self.plan.settings
        tested = settings.test_value_of(self.statistic.label)
        found = figures(fit, self.variance, self.interval, tested, settings, self.scaled)
        if settings.reliability is None:
            return found
        srs, _ = srs_variance(fit, replace(settings, deff="domain"), self.scaled)
        size = quotient(fit.size.n * srs, self.variance.se**2)
        found = replace(found, numbers={**found.numbers, "n_effective": size})
        if settings.reliability != "nchs":
            return found
        return nchs.assessed(found, fit, self.counted, self.interval, settings.confidence)
