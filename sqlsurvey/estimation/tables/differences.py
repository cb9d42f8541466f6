"""Standardised differences between a breakdown's groups, as a paper's Table 1 has them."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from sqlsurvey.basics.arrays import Floats, floats
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.tables.breakdowns import TableGroups
from sqlsurvey.estimation.tables.questions import TableVariable
from sqlsurvey.estimation.tables.significance import TestedRows, estimate_for_rows
from sqlsurvey.estimation.tables.variables import MeanWithSpread, TableRow
from sqlsurvey.statistics.proportion import Proportion


def standardized_differences(
    origin: Origin,
    groups: TableGroups,
    variables: Sequence[TableVariable],
    families: Sequence[TestedRows],
) -> list[float | None]:
    """For each family the mean over its pairs of groups, from crude means and column percents."""

    def moments(row: TableRow) -> Statistic:
        is_levels = isinstance(row.crude, Proportion)
        return row.crude if is_levels else MeanWithSpread(row.label, row.crude.valid, row.y)

    crude = estimate_for_rows(origin, origin.plan.scope, range(len(variables)), moments)
    fits = [one.fit for one in crude.estimated]
    is_shown, found = np.isin(np.arange(len(groups.names)), groups.shown), []
    for family in families:
        fit, kind = fits[family.place], variables[family.place].kind
        domains = fit.domain_numbers
        own = (
            (groups.breakdown == family.breakdown) & (groups.crossing == family.crossing) & is_shown
        )
        each = [
            np.flatnonzero(domains == d)
            for d in np.unique(domains[own[domains] & (fit.size.n > 0)])
        ]
        means = [fit.estimates.values[rows] for rows in each]
        if kind in ("levels", "share"):
            spreads = [np.diag(p) - np.outer(p, p) for p in means]
        else:
            spreads = [floats(fit.columns["std"], np.nan)[rows, None] ** 2 for rows in each]
        pairs = combinations(zip(means, spreads, strict=True), 2)
        distances = [_distance(a - b, (s + t) / 2) for (a, s), (b, t) in pairs]
        mean = float(np.mean(distances)) if distances else np.nan
        found.append(None if np.isnan(mean) else mean)
    return found


def _distance(difference: Floats, covariance: Floats) -> float:
    """Yang and Dalton's distance, or NaN if the groups differ in a direction with no variance."""
    if not np.isfinite(covariance).all():
        return np.nan
    solved = np.linalg.pinv(covariance, 1e-12, hermitian=True) @ difference
    if np.abs(covariance @ solved - difference).max() > 1e-6 * np.abs(difference).max() + 1e-14:
        return np.nan
    return float(np.sqrt(abs(difference @ solved)))
