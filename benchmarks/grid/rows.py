"""The grid's rows. To add one, give its title, its true value, and the call that estimates it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sqlsurvey import Estimates, Model

from . import stand_ins, truths
from .designs import SCHEMES, Stack
from .populations import Array, Columns
from .stand_ins import COX, figures
from .steps import (
    Step,
    adjusted,
    bootstrap,
    by_household,
    calibrate,
    cluster_nonresponse,
    imputed,
    nonresponse,
    poststratify,
    rake,
    rake_with_gaps,
    rake_within_bounds,
    trim,
)

Call = Callable[[Stack], Array]
"""Gives a line for each sample: its estimate, se and limits, or a test's p. A null is NaN."""


@dataclass(frozen=True)
class Row:
    title: str
    truth: Callable[[Columns], float] | None
    """None for a test, whose hypothesis is true."""
    call: Call
    real: Call | None = None
    """Where `call` is a stand-in, the call that a user would make on one sample."""
    without: tuple[str, ...] = ()
    """The designs that refuse it, or on which it means nothing."""
    at_once: int = 1500
    """How many samples to stack, where a call's time grows faster than their number."""
    most: int | None = None
    """The most samples to use, where it is slow."""
    is_random: bool = False
    """Whether a sample's se changes with the samples beside it, as a bootstrap's does."""


def ask(method: str, *arguments: object, after: tuple[Step, ...] = (), **options: Any) -> Call:
    """The call of one of `Survey`'s methods, `after` some steps."""

    def call(s: Stack) -> Array:
        return figures(getattr(adjusted(s, after), method)(*arguments, **s.each(), **options))

    return call


def mean(y: str) -> Callable[[Columns], float]:
    return lambda p: p[y].mean()


def total(y: str) -> Callable[[Columns], float]:
    return lambda p: p[y].sum()


def median(y: str) -> Callable[[Columns], float]:
    return lambda p: truths.quantile(p[y])


# Rows that take more than a line.


def coefficient(title: str, y: str, family: str) -> Row:
    def call(s: Stack) -> Array:
        return figures(_model(s, y, family), term="pretest")

    return Row(title, lambda p: truths.coefficients(p, y, family)[1], call, without=JOINT)


def _model(s: Stack, y: str, family: Any) -> Model:
    return s.survey.regress(f"{y} ~ pretest + sex", family=family, **s.each())


def assisted(model: Any) -> Row:
    def real(s: Stack) -> Array:
        known = {"x_total": s.people["x"].sum(), "population": len(s.people["x"])}
        return figures(s.survey.assisted_total("y", "x", model=model, df=s.each()["df"], **known))

    stand_in = partial(stand_ins.assisted_total, model=model)
    return Row(f"Assisted total, {model}", total("y"), stand_in, real)


def survival(title: str, at: int) -> Row:
    return Row(title, partial(truths.survival, at=at), ask("survival", "years", "died", times=at))


def _survival_by_sex(s: Stack) -> Array:
    return figures(s.survey.survival("years", "died", times=6, **s.each("sex")).compare("sex"))


def own_truth(
    title: str, truth: Callable[[Stack], list[float]], call: Call, real: Call, **options: Any
) -> Row:
    """A row in which each sample has its own true value, which is taken off its figures."""

    def errors(s: Stack, call: Call) -> Array:
        return np.asarray(call(s) - np.outer(truth(s), [1, 0, 1, 1]))

    return Row(
        title, lambda _: 0, partial(errors, call=call), partial(errors, call=real), **options
    )


def _curve(s: Stack) -> Array:
    return figures(s.survey.regress("x ~ rcs(pretest, 4)").curve("pretest", 1, ref=0))


def _true_curves(s: Stack) -> list[float]:
    return [truths.curve(s.people, k) for k in stand_ins.cutoffs(s, "pretest", truths.KNOT_SHARES)]


def _top_quarter(s: Stack) -> Array:
    return figures(s.survey.ntile("x", 4, name="k").mean("y", where="k = 4", **s.each()))


def _true_top_quarters(s: Stack) -> list[float]:
    x, y = s.people["x"], s.people["y"]
    return [y[x > bound].mean() for [bound] in stand_ins.cutoffs(s, "x", [0.75])]


def _interaction(s: Stack) -> Array:
    found = s.survey.regress(COX, family="cox").subgroups("pretest", "group")
    return figures(found, ("p_interaction",))[:1]


def _under_shares(s: Stack) -> Array:
    shares = dict(enumerate(np.bincount(s.people["age"]).tolist()))
    return figures(s.survey.poststratify("age", shares, shares=True).total("y", **s.each()))


def replicated(
    title: str,
    truth: Callable[[Columns], float],
    statistic: str,
    method: Any,
    after: tuple[Step, ...] = (),
    rho: float | None = None,
    **options: Any,
) -> Row:
    """A statistic of y under a jackknife or BRR, which the samples share when overlaid."""

    def call(s: Stack, is_overlaid: bool) -> Array:
        survey = s.opened(design=s.scheme.overlaid) if is_overlaid else s.survey
        survey = adjusted(s, after, survey.make_replicates(method, rho=rho))
        return figures(getattr(survey, statistic)("y", by="sample"))

    return Row(
        title, truth, partial(call, is_overlaid=True), partial(call, is_overlaid=False), **options
    )


def between_groups(title: str, method: str, y: str, test: Callable[[Estimates], Estimates]) -> Row:
    def call(s: Stack) -> Array:
        found = figures(test(getattr(s.survey, method)(y, **s.each("group"))), ("p",))
        return found.reshape(len(s), -1)[:, :1]

    return Row(title, None, call)


def _compare(result: Estimates) -> Estimates:
    return result.compare("group", to=0)


def wald(title: str, y: str, stand_in: Call, after: tuple[Step, ...] = ()) -> Row:
    def real(s: Stack) -> Array:
        means = adjusted(s, after).mean(y, by="group")
        return np.array([[means.compare("group").test().p]])

    return Row(title, None, stand_in, real, JOINT)


def rao_scott(title: str, y: str) -> Row:
    def real(s: Stack) -> Array:
        return np.array([[s.survey.independence(y, "group").p]])

    return Row(title, None, partial(stand_ins.rao_scott, y=y), real, JOINT, at_once=100)


def rank_test(title: str, y: str) -> Row:
    def real(s: Stack) -> Array:
        tests = s.survey.table(y, "group", statistic="median", tests=True).tests
        assert tests
        return np.array([tests["p"].to_pylist()], float)

    return Row(title, None, partial(stand_ins.rank_test, y=y), real, JOINT)


JOINT = ("Satterthwaite",)
"""Models and joint tests refuse Satterthwaite's degrees of freedom."""
REPLICATES = ("Poisson", "Satterthwaite")
STANDARD = {0: 0.5, 1: 0.3, 2: 0.2}

STATISTICS = [
    Row("Count of a domain", total("member"), ask("count", where="member")),
    Row("Total", total("y"), ask("total", "y")),
    Row("Total, rare", total("rare"), ask("total", "rare")),
    Row(
        "Total, rare, domain",
        lambda p: p["rare"][p["member"]].sum(),
        ask("total", "rare", where="member"),
    ),
    Row("Mean", mean("y"), ask("mean", "y")),
    Row("Mean, long tail", mean("tail"), ask("mean", "tail")),
    Row("Mean, domain", lambda p: p["y"][p["member"]].mean(), ask("mean", "y", where="member")),
    Row(
        "Mean, standardised",
        lambda p: sum(share * p["y"][p["age"] == n].mean() for n, share in STANDARD.items()),
        ask("mean", "y", standardize=("age", STANDARD)),
    ),
    Row("Share", mean("common"), ask("mean", "common")),
    Row("Share, rare", mean("rare"), ask("mean", "rare")),
    Row(
        "Share, rare, domain",
        lambda p: p["rare"][p["member"]].mean(),
        ask("mean", "rare", where="member"),
    ),
    Row(
        "Proportion, scale",
        lambda p: np.mean(p["scale"] == 1),
        lambda s: figures(s.survey.proportion("scale", **s.each()), level="1"),
    ),
    Row("Ratio", lambda p: p["y"].sum() / p["x"].sum(), ask("ratio", "y", "x")),
    Row("Median", median("y"), ask("quantile", "y")),
    Row("90th percentile", lambda p: truths.quantile(p["y"], 0.9), ask("quantile", "y", 0.9)),
    Row(
        "Median, domain",
        lambda p: truths.quantile(p["y"][p["member"]]),
        ask("quantile", "y", where="member"),
    ),
    Row("Median, heaped", median("heaped"), ask("quantile", "heaped")),
    Row("Median, scale", median("scale"), ask("quantile", "scale")),
    Row(
        "Median, scale, interpolated",
        lambda p: truths.interpolated_median(p["scale"]),
        ask("quantile", "scale", interpolate=True),
    ),
    Row("Variance", lambda p: p["y"].var(ddof=1), ask("variance", "y")),
    Row("Std", lambda p: p["y"].std(ddof=1), ask("std", "y")),
    Row("Std, scale", lambda p: p["scale"].std(ddof=1), ask("std", "scale")),
    Row("Correlation", lambda p: np.corrcoef(p["y"], p["x"])[0, 1], ask("correlation", "y", "x")),
    Row("Geometric mean", lambda p: np.exp(np.log(p["y"]).mean()), ask("geometric_mean", "y")),
    Row("Gini", lambda p: truths.gini(p["y"]), ask("gini", "y")),
    Row("Gini, long tail", lambda p: truths.gini(p["tail"]), ask("gini", "tail")),
    Row("Poverty rate", lambda p: truths.poverty(p["y"]), ask("poverty", "y", within="sample")),
    Row(
        "Poverty rate, heaped",
        lambda p: truths.poverty(p["heaped"]),
        ask("poverty", "heaped", within="sample"),
    ),
    Row(
        "Poverty gap",
        lambda p: truths.poverty(p["y"], alpha=1),
        ask("poverty", "y", alpha=1, within="sample"),
    ),
    Row("Share ratio", lambda p: truths.share_ratio(p["y"]), ask("share_ratio", "y")),
    Row(
        "Share ratio, heaped",
        lambda p: truths.share_ratio(p["heaped"]),
        ask("share_ratio", "heaped"),
    ),
    *map(assisted, ("ratio", "difference", "regression")),
    coefficient("Linear coefficient", "y", "linear"),
    coefficient("Logistic coefficient", "common", "logistic"),
    coefficient("Logistic coefficient, rare", "rare", "logistic"),
    coefficient("Poisson coefficient", "visits", "poisson"),
    Row(
        "Margin",
        lambda p: truths.margin(p, "common"),
        lambda s: figures(_model(s, "common", "logistic").margins("sex", at=[1])),
        without=JOINT,
    ),
    Row("Pooled mean", mean("score"), ask("mean", "filled", after=(imputed,))),
    survival("Survival", 6),
    survival("Survival, near 1", 1),
    Row(
        "Survival, difference",
        lambda p: truths.survival(p, 6, p["sex"] == 1) - truths.survival(p, 6, p["sex"] == 0),
        _survival_by_sex,
    ),
    Row(
        "Cox coefficient",
        truths.cox,
        lambda s: figures(s.survey.regress(COX, family="cox", **s.each())),
        without=JOINT,
    ),
    own_truth("Spline curve", _true_curves, stand_ins.curve, _curve, without=JOINT),
    Row("Spline curve, population's knots", truths.curve, stand_ins.curve, _curve, JOINT),
    own_truth("Quantile group's mean", _true_top_quarters, stand_ins.top_quarter, _top_quarter),
]
WEIGHTING = [
    Row("Nonresponse of rows", mean("y"), ask("mean", "y", after=(nonresponse,))),
    Row(
        "Nonresponse of clusters",
        mean("y"),
        ask("mean", "y", after=(cluster_nonresponse,)),
        without=("Strata", "Half", "Poisson"),
    ),
    Row("Post-stratification", total("y"), ask("total", "y", after=(poststratify,))),
    Row("Raking", total("y"), ask("total", "y", after=(rake,)), at_once=150),
    Row("Shares, no population", total("y"), stand_ins.total_under_shares, _under_shares),
    Row("Calibration", total("y"), ask("total", "y", after=(calibrate,)), at_once=12, most=300),
    Row(
        "One factor for a household",
        total("y"),
        ask("total", "y", after=(nonresponse, by_household)),
        without=("Strata", "Half", "Poisson", "Few", "Satterthwaite"),
        at_once=15,
        most=300,
    ),
    Row(
        "Raking with gaps",
        total("y"),
        ask("total", "y", after=(rake_with_gaps,)),
        at_once=50,
        most=300,
    ),
    Row(
        "Raking within bounds",
        total("y"),
        ask("total", "y", after=(nonresponse, rake_within_bounds)),
        without=("Half", "Clusters", "Few", "Satterthwaite"),
        at_once=150,
    ),
    Row("Trimming at 3.5", mean("y"), ask("mean", "y", after=(nonresponse, trim(3.5)))),
    Row("Trimming at 1.5", mean("y"), ask("mean", "y", after=(nonresponse, trim(1.5)))),
    replicated("Jackknife, mean", mean("y"), "mean", "jkn", without=REPLICATES),
    replicated("Jackknife, median", median("y"), "quantile", "jkn", without=REPLICATES),
    replicated(
        "Jackknife, nonresponse",
        mean("y"),
        "mean",
        "jkn",
        (nonresponse,),
        without=("Half", *REPLICATES),
        most=500,
    ),
    replicated(
        "Fay, mean", mean("y"), "mean", "fay", rho=0.5, without=tuple(SCHEMES.keys() - {"Stages"})
    ),
    Row(
        "Bootstrap, mean",
        mean("y"),
        ask("mean", "y", after=(bootstrap,)),
        without=REPLICATES,
        at_once=300,
        most=600,
        is_random=True,
    ),
    Row(
        "Bootstrap, three steps",
        mean("y"),
        ask("mean", "y", after=(bootstrap, nonresponse, poststratify, trim(3.5))),
        without=REPLICATES,
        at_once=300,
        most=300,
        is_random=True,
    ),
]
TESTS = [
    between_groups("Compare means", "mean", "y", _compare),
    between_groups("Compare shares, rare", "mean", "rare", _compare),
    between_groups("Compare medians", "quantile", "y", _compare),
    between_groups("Compare medians, heaped", "quantile", "heaped", _compare),
    between_groups("Trend", "mean", "common", lambda result: result.trend("group")),
    wald("Wald", "y", lambda s: stand_ins.wald(s, "y")),
    wald("Pooled Wald", "filled", stand_ins.pooled_wald, (imputed,)),
    rao_scott("Rao-Scott", "common"),
    rao_scott("Rao-Scott, rare", "rare"),
    rank_test("Rank test", "y"),
    rank_test("Rank test, scale", "scale"),
    Row("Interaction", None, stand_ins.interaction, _interaction, JOINT),
]
SECTIONS = {"Statistic": STATISTICS, "Weighting and replicates": WEIGHTING, "Test": TESTS}
ROWS = {row.title: row for rows in SECTIONS.values() for row in rows}
