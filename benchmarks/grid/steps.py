"""Weighting steps, replicates and imputations, each applied within every sample of a stack."""

from collections.abc import Callable, Iterable

import numpy as np

from sqlsurvey import Survey

from .designs import Stack

Step = Callable[[Survey, Stack], Survey]


def adjusted(s: Stack, steps: Iterable[Step], survey: Survey | None = None) -> Survey:
    survey = survey or s.survey
    for step in steps:
        survey = step(survey, s)
    return survey


def _counts(s: Stack, name: str) -> dict[tuple[int, int], int]:
    counts = np.bincount(s.people[name]).tolist()
    return {(n, level): count for n in range(len(s)) for level, count in enumerate(counts)}


def _totals_of_x(s: Stack) -> dict[str, float]:
    return {f'x * ("sample" = {n})::INT': s.people["x"].sum() for n in range(len(s))}


def nonresponse(survey: Survey, _: Stack) -> Survey:
    return survey.nonresponse("responded", by=["sample", "age"])


def cluster_nonresponse(survey: Survey, _: Stack) -> Survey:
    return survey.nonresponse("cluster_responded", by="sample")


def poststratify(survey: Survey, s: Stack) -> Survey:
    return survey.poststratify(["sample", "age"], _counts(s, "age"))


def rake(survey: Survey, s: Stack) -> Survey:
    return survey.rake({("sample", name): _counts(s, name) for name in ("age", "sex")})


def calibrate(survey: Survey, s: Stack) -> Survey:
    return survey.calibrate({("sample", "age"): _counts(s, "age"), **_totals_of_x(s)})


def by_household(survey: Survey, s: Stack) -> Survey:
    """A household is three of a cluster's sampled people."""
    household = ["sample", "cluster", "seat // 3"]
    return survey.calibrate(_totals_of_x(s), same_within=household)


def rake_with_gaps(survey: Survey, s: Stack) -> Survey:
    """Age is missing in the domain. Each sample's shares of the rest are a margin of their own."""
    ages = dict(enumerate(np.bincount(s.people["age"][~s.people["member"]]).tolist()))
    told = {f'CASE WHEN "sample" = {n} AND NOT member THEN age END': ages for n in range(len(s))}
    margins = {("sample", "sex"): _counts(s, "sex"), **told}
    return survey.rake(margins, shares=True, population=len(s) * len(s.people["y"]), missing="keep")


def rake_within_bounds(survey: Survey, s: Stack) -> Survey:
    """From 0.3 to 3 times the mean weight of 320 respondents, which is about a sample's number."""
    mean = len(s.people["y"]) / 320
    margins = {("sample", name): _counts(s, name) for name in ("age", "sex")}
    return survey.rake(margins, weight_bounds=(0.3 * mean, 3 * mean))


def trim(upper: float) -> Step:
    return lambda survey, _: survey.trim(upper=upper, relative=True, by="sample")


def bootstrap(survey: Survey, s: Stack) -> Survey:
    seed = int(s.columns["y"][0])  # So that no two stacks share their draws.
    return survey.make_replicates("bootstrap", count=100, seed=seed)


def imputed(survey: Survey, _: Stack) -> Survey:
    return survey.imputed({"filled": r"score_\d+"})
