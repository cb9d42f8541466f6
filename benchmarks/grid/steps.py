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


def nonresponse(survey: Survey, _: Stack) -> Survey:
    return survey.nonresponse("responded", by=["sample", "age"])


def cluster_nonresponse(survey: Survey, _: Stack) -> Survey:
    return survey.nonresponse("cluster_responded", by="sample")


def poststratify(survey: Survey, s: Stack) -> Survey:
    return survey.poststratify(["sample", "age"], _counts(s, "age"))


def rake(survey: Survey, s: Stack) -> Survey:
    return survey.rake({("sample", name): _counts(s, name) for name in ("age", "sex")})


def calibrate(survey: Survey, s: Stack) -> Survey:
    known = {f'x * ("sample" = {n})::INT': s.people["x"].sum() for n in range(len(s))}
    return survey.calibrate({("sample", "age"): _counts(s, "age"), **known})


def trim(upper: float) -> Step:
    return lambda survey, _: survey.trim(upper=upper, relative=True, by="sample")


def bootstrap(survey: Survey, s: Stack) -> Survey:
    seed = int(s.columns["y"][0])  # So that no two stacks share their draws.
    return survey.make_replicates("bootstrap", count=100, seed=seed)


def imputed(survey: Survey, _: Stack) -> Survey:
    return survey.imputed({"filled": r"score_\d+"})
