"""Find a result's rows among the estimates of its statistics."""

from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.core.fit import Fit, chosen
from sqlsurvey.estimation.estimated import Estimated
from sqlsurvey.estimation.origin import Origin


@dataclass(frozen=True, eq=False)
class Shown:
    """The estimates of one statistic that are rows of a result."""

    estimated: Estimated
    rows: Ints
    estimates: Ints
    """Where each of those rows is among the statistic's estimates."""


def shown_by_statistic(origin: Origin) -> list[Shown]:
    """A result's rows, for each statistic that has any."""
    found, start = [], 0
    for estimated in origin.estimated:
        places = origin.order - start
        rows = np.flatnonzero((places >= 0) & (places < len(estimated.fit)))
        if len(rows):
            found.append(Shown(estimated, rows, places[rows]))
        start += len(estimated.fit)
    return found


def rows_of(origin: Origin) -> Fit:
    """A result's rows, in order, as one fit."""
    shown = shown_by_statistic(origin)
    fit = chosen([(one.estimated.fit, one.estimates) for one in shown])
    return chosen([(fit, np.argsort(np.concatenate([one.rows for one in shown])))])


def values_of(origin: Origin) -> Floats:
    """A result's estimates, in order."""
    return np.concatenate([one.fit.estimates.values for one in origin.estimated])[origin.order]


def least_df(origin: Origin) -> float:
    """The fewest degrees of freedom that any of a result's rows has."""
    return float(np.concatenate([e.variance.df for e in origin.estimated])[origin.order].min())
