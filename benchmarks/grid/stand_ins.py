"""Stand-ins for the calls that can't answer for many samples at once.

Each takes its estimates and variances from calls that can, and does only the last step itself. The
run checks that it gives the same figures as the real call on samples that stand alone.
"""

import numpy as np
from scipy.linalg import helmert
from scipy.special import fdtrc, stdtrit

from sqlsurvey import Estimates, Survey

from . import truths
from .designs import Stack
from .populations import GROUPS, IMPUTATIONS, Array
from .steps import adjusted, poststratify

LIMITS = ("estimate", "se", "ci_low", "ci_high")
COX = "Surv(years, died) ~ pretest"


def figures(result: Estimates, names: tuple[str, ...] = LIMITS, **keys: object) -> Array:
    """Some columns of the rows that have the given keys. A null is NaN."""
    table = result.to_arrow()
    for name, value in keys.items():
        table = table.filter(table[name].to_numpy() == value)
    return np.column_stack([table[name].to_numpy() for name in names]).astype(float)


def assisted_total(s: Stack, model: str) -> Array:
    survey, size, known = s.survey, len(s.people["x"]), s.people["x"].sum()
    if model == "ratio":
        return np.asarray(figures(survey.ratio("y", "x", **s.each())) * known)
    if model == "difference":
        differences = figures(survey.total("y - x", **s.each()))
        return np.asarray(np.add(differences, [known, 0, known, known]))
    line = figures(survey.regress("y ~ x", by="sample"), ("estimate",)).reshape(-1, 2)
    intercept, slope = line[s.columns["sample"]].T
    survey = s.opened({"residual": s.columns["y"] - intercept - slope * s.columns["x"]})
    [se] = figures(survey.total("residual", **s.each()), ("se",)).T
    return _with_limits(line @ [size, known], se, survey.mean("residual", **s.each()))


def _with_limits(estimate: Array, se: Array, with_df: Estimates) -> Array:
    margin = stdtrit(figures(with_df, ("df",)).ravel(), 0.975) * se
    return np.column_stack([estimate, se, estimate - margin, estimate + margin])


def total_under_shares(s: Stack) -> Array:
    """The estimated size times the mean at the known shares."""
    shares = np.bincount(s.people["age"]) / len(s.people["age"])
    mean = " + ".join(f"{p:.17e} * avg(y) FILTER (age = {n})" for n, p in enumerate(shares))
    sql = f'SELECT "sample", count(*) * ({mean}) AS total FROM survey GROUP BY 1 ORDER BY 1'
    estimate, se = figures(s.survey.query(sql), ("estimate", "se")).T
    return _with_limits(estimate, se, adjusted(s, [poststratify]).total("y", **s.each()))


def wald(s: Stack, *variables: str, survey: Survey | None = None) -> Array:
    """The adjusted Wald test that the groups' means are equal, or D1 over several imputations."""
    pairs = (survey or s.survey).mean(variables, **s.each("group")).compare("group")
    found = [figures(pairs, ("estimate", "se", "df"), variable=name) for name in variables]
    return _p_of_pairs(found)


def interaction(s: Stack) -> Array:
    """The test that a Cox coefficient is the same in every group."""
    pairs = s.survey.regress(COX, family="cox", **s.each("group")).compare("group")
    return _p_of_pairs([figures(pairs, ("estimate", "se", "df"))])


def _p_of_pairs(found: list[Array]) -> Array:
    """`found` has, for each imputation, the estimate, se and df of each difference of groups."""
    estimates, se, df = np.reshape(found, (len(found), -1, GROUPS, 3)).T.transpose(0, 2, 1, 3)
    # The variances of 1 − 0, 2 − 0 and 2 − 1 give the covariance of the first two.
    a, b, c = (se**2).mean(axis=2).T
    inverse = np.linalg.inv(np.array([[a, (a + b - c) / 2], [(a + b - c) / 2, b]]).T)
    k, m, d = GROUPS - 1, len(found), df[:, 0, 0]
    mean = estimates[:, :k].mean(axis=2)
    apart = estimates[:, :k] - mean[:, :, None]
    r = (1 + 1 / m) * np.einsum("sim,sij,sjm->s", apart, inverse, apart) / (k * max(m - 1, 1))
    f = np.einsum("si,sij,sj->s", mean, inverse, mean) * (d - k + 1) / (d * k * (1 + r))
    df2 = (1 + r) ** 2 / (r**2 / (k * max(m - 1, 1)) + 1 / (d - k + 1))
    return np.column_stack([fdtrc(k, df2, f)])


def pooled_wald(s: Stack) -> Array:
    return wald(s, *(f"score_{m + 1}" for m in range(IMPUTATIONS)))


def rank_test(s: Stack, y: str) -> Array:
    ranks = []
    for values, weights in _by_sample(s, y):
        level = np.unique(values, return_inverse=True)[1]
        shares = np.bincount(level, weights) / weights.sum()
        ranks.append((shares.cumsum() - shares / 2)[level])
    return wald(s, "mid_rank", survey=s.opened({"mid_rank": np.concatenate(ranks)}))


def rao_scott(s: Stack, y: str) -> Array:
    """The test that the condition `y` and `group` are independent."""
    survey = s.opened({"cell": GROUPS * s.columns[y] + s.columns["group"]})
    result = survey.proportion("cell", **s.each())
    shares, df = figures(result, ("estimate", "df")).T.reshape(2, len(s), -1)
    covariance = result.covariance().reshape(len(s), 2 * GROUPS, len(s), 2 * GROUPS)
    contrasts, found = np.kron(helmert(2), helmert(GROUPS)).T, np.full((len(s), 1), np.nan)
    for n, p in enumerate(shares):
        table = p.reshape(-1, GROUPS)
        expected = np.outer(table.sum(axis=1), table.sum(axis=0)).ravel()
        if expected.all():
            scaled = contrasts / np.where(p > 0, p, np.inf)[:, None]
            delta = np.linalg.lstsq(contrasts.T @ scaled, scaled.T @ covariance[n, :, n] @ scaled)[
                0
            ]
            df1 = delta.trace() ** 2 / (delta @ delta).trace()
            f = ((p - expected) ** 2 / expected).sum() / delta.trace()
            found[n] = fdtrc(df1, df1 * df[n, 0], f)
    return found


def curve(s: Stack) -> Array:
    """A spline's curve at 1 less that at 0, with each sample's own knots."""
    pairs = zip(_by_sample(s, "pretest"), cutoffs(s, "pretest", truths.KNOT_SHARES), strict=True)
    columns = np.concatenate([truths.spline_columns(z, knots) for (z, _), knots in pairs])
    survey = s.opened(dict(zip(("rise", "bend_1", "bend_2"), columns.T, strict=True)))
    return figures(survey.regress("x ~ rise + bend_1 + bend_2", **s.each()), term="rise")


def top_quarter(s: Stack) -> Array:
    """The mean of y above each sample's own upper quartile of x."""
    is_top = s.columns["x"] > cutoffs(s, "x", [0.75])[s.columns["sample"], 0]
    return figures(s.opened({"is_top": is_top}).mean("y", where="is_top", **s.each()))


def cutoffs(s: Stack, name: str, shares: list[float]) -> Array:
    """Samples by shares: a column's weighted quantiles, allowing for rounding in the shares."""
    below = np.array(shares) - 1e-12
    return np.array(
        [np.quantile(x, below, weights=w, method="inverted_cdf") for x, w in _by_sample(s, name)]
    )


def _by_sample(s: Stack, name: str) -> list[tuple[Array, Array]]:
    """Each sample's values of a column, and its weights."""
    starts = np.flatnonzero(np.diff(s.columns["sample"])) + 1
    return list(zip(*(np.split(s.columns[c], starts) for c in (name, "weight")), strict=True))
