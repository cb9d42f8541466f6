"""Splitting off the scores that estimates share gives what writing them out gives.

Small samples never take that plan of their own accord, so it is forced here.
"""

import numpy as np
import pytest
from score_samples import DESIGNS, opened
from servers import on_every_engine
from support import rows_of

from sqlsurvey.variance import shared_scores

pytestmark = pytest.mark.exhaustive


CALLS = [
    lambda s: s.proportion("k", by="g"),
    lambda s: s.describe(["y", "x"], by=["g", "side"], where="k < 3"),
    lambda s: s.total("x", by="side").contrast([[1, 1], [1, -1], [2, 1], [1, 3]]),
]


def assert_both_plans_agree(survey, monkeypatch, calls):
    def figures(split):
        monkeypatch.setattr(shared_scores, "_saves_work", lambda *_: split)
        monkeypatch.setattr(shared_scores, "_CHEAP", 0)
        results = [call(survey) for call in calls]
        assert ("a part of the scores" in results[0].sql) == split
        return [
            (np.array([row["se"] for row in rows_of(result)], float), result.covariance())
            for result in results
        ]

    for ours, theirs in zip(figures(split=True), figures(split=False), strict=True):
        for found, expected in zip(ours, theirs, strict=True):
            floor = 1e-12 * np.nanmax(np.abs(expected))
            assert found == pytest.approx(expected, rel=1e-9, abs=floor, nan_ok=True)


@pytest.mark.parametrize("kind", [kind for kind in DESIGNS if "replicates" not in kind])
def test_on_every_design(kind, monkeypatch):
    with opened(kind) as survey:
        assert_both_plans_agree(survey, monkeypatch, CALLS)


@on_every_engine
def test_on_every_engine(source, monkeypatch):
    with opened("post-stratified rows", source) as survey:
        assert_both_plans_agree(survey, monkeypatch, CALLS[:1])
