"""A table's test of medians by ranks, and the groups that its tests leave out."""

import numpy as np
import pyarrow as pa
import pytest
from scipy.stats import f
from servers import on_every_engine
from support import assert_rows

from sqlsurvey import Design, Replicates, Survey, SurveyWarning

random, SIZE = np.random.default_rng(4), 120
CLUSTER, W = np.arange(SIZE) // 6, random.uniform(2, 9, SIZE)
# Group 3 lies in one cluster.
G = np.where(np.arange(SIZE) < 4, 3, random.integers(0, 3, SIZE))
Y = np.where(random.random(SIZE) < 0.1, np.nan, random.integers(1, 5, SIZE) + (G == 1))
ROWS = {"c": CLUSTER, "w": W, "g": G, "y": Y, "half": np.arange(SIZE) % 2}
ROWS |= {"flat": np.where(G == 2, 3, Y), "b": (Y > 2) & (G != 2)}


def equal_means(y, rows, groups):
    """The adjusted Wald test that some groups have the same mean."""
    shares = np.array([W * (rows & (g == G) & ~np.isnan(y)) for g in groups])
    shares, y = shares / shares.sum(axis=1, keepdims=True), np.nan_to_num(y)
    means = shares @ y
    scores = np.diff(shares * (y - means[:, None]), axis=0) @ np.eye(20)[CLUSTER]
    gaps, k, d = np.diff(means), len(groups) - 1, 19
    wald = gaps @ np.linalg.solve(20 / 19 * scores @ scores.T, gaps)
    statistic = wald * (d - k + 1) / (d * k)
    return {"statistic": statistic, "df1": k, "df2": d - k + 1, "p": f.sf(statistic, k, d - k + 1)}


def ranks(rows):
    w = W * (rows & ~np.isnan(Y))
    return np.array([w @ (y > Y) + w @ (y == Y) / 2 for y in Y]) / w.sum() + 0 * Y


def opened(source=lambda table: table):
    return Survey(source(pa.table(ROWS)), Design("w", cluster="c"))


@on_every_engine
def test_medians_are_tested_by_their_ranks_within_each_domain(source):
    table = opened(source).table("y", "g", by="half", where="g < 3", statistic="median", tests=True)
    domains = [(G < 3) & (ROWS["half"] == half) for half in (0, 1)]
    assert_rows(table.tests.to_pylist(), [equal_means(ranks(d), d, range(3)) for d in domains])
    assert "rank test" in repr(table)


def test_a_group_whose_error_is_unknown_is_left_out():
    survey, every = opened(), G >= 0
    variables = {"mean": "y", "median": "2 * y", "flat": "flat", "b": "b"}
    with pytest.warns(SurveyWarning, match="leave out.*3 in mean by g.*2 in flat by g"):
        table = survey.table(variables, "g", statistic={"median": "median"}, tests=True)
    expected = [
        equal_means(Y, every, range(3)),
        equal_means(ranks(every), every, range(3)),
        equal_means(Y, every, range(2)),
        # Rao and Scott's test pools the groups, so it can keep one whose share is 0.
        vars(survey.independence("b", "g", where="g < 3")),
    ]
    assert_rows(table.tests.to_pylist(), expected)
    assert "3 in b by g" in " ".join(repr(table).split())


def test_such_a_group_neither_gets_nor_gives_a_letter():
    table = opened().table("y + [0, 20, 40, 30][g + 1]", "g", total=False, letters=0.05)
    letters = table.to_arrow()["letters"].to_pylist()
    assert [one or "" for one in letters] == ["", "A", "AB", ""]


def test_a_condition_is_tested_as_its_levels_are_where_a_cell_has_only_replicate_weights():
    random = np.random.default_rng(0)
    g, b = np.arange(60) % 3, random.integers(0, 2, 60)
    replicates = {f"r{n}": random.choice([0.5, 1.5], 60) for n in range(1, 13)}
    rows = pa.table({"g": g, "b": b, "w": 1.0 - (g == 2) * b} | replicates)
    survey = Survey(rows, Design("w", replicates=Replicates(r"r\d+", "fay", rho=0.5, multiplier=1)))
    tests = survey.table(["b = 1", "C(b)"], ["g"], tests=True).tests
    assert tests["p"].to_pylist() == pytest.approx([survey.independence("b", "g").p] * 2)
