"""Trends and joint tests, against arithmetic on the estimates and their covariances."""

import numpy as np
import pyarrow as pa
import pytest
from scipy.special import fdtrc
from score_samples import MAIN_DESIGNS, opened
from support import assert_rows, refused, rows_of

from sqlsurvey import Design, QueryError, Source, Survey


def values(result):
    return np.array([row["estimate"] for row in rows_of(result)])


@pytest.mark.parametrize(
    ("by", "scores", "x"),
    [
        ("k * k", None, [1, 4, 9]),
        ("h", [0, 1, 5], [0, 1, 5]),
        ("h", {"c": 5, "a": 0, "b": 1}, [0, 1, 5]),
    ],
)
def test_a_trend_is_the_least_squares_slope(by, scores, x):
    with opened("clusters") as survey:
        means = survey.mean("y", by={"along": by})
        [row] = rows_of(means.trend("along", scores))
        c = np.linalg.pinv(np.vander(x, 2))[0]
        expected = c @ values(means), np.sqrt(c @ means.covariance() @ c)
    assert (row["estimate"], row["se"]) == pytest.approx(expected)


def three_groups():
    """The means are 1, 2 and 4, in groups of 2, 4 and 2 rows."""
    codes, names = [0, 0, 1, 1, 1, 1, 2, 2], ["Low", "Mid", "High"]
    table = {
        "y": [0, 2, 1, 3, 2, 2, 3, 5],
        "code": codes,
        "words": [names[code] for code in codes],
        "ordered": pa.DictionaryArray.from_arrays(codes, names, ordered=True),
    }
    return Survey(Source(pa.table(table), labels={"code": dict(enumerate(names))}), Design(10))


TRENDS = {
    "by": lambda s, key, *scores: s.mean("y", by=key).trend(key, *scores),
    "table": lambda s, key, *scores: s.table("y", key).trend("group", *scores),
    "margins": lambda s, key, *scores: s.regress(f'y ~ "{key}"').margins(key).trend(key, *scores),
    "query": lambda s, key, *scores: s.query(
        f"SELECT {key} AS n, avg(y) FROM survey GROUP BY 1"
    ).trend("n", *scores),
}


@pytest.mark.parametrize("trend", TRENDS.values(), ids=TRENDS)
def test_a_trend_needs_an_order_or_scores_and_counts_every_group(trend):
    survey, expected = three_groups(), [{"estimate": 1.5, "n": 8, "weighted_n": 80}]
    with refused(QueryError, "no declared order", "scores"):
        trend(survey, "words")
    assert_rows(rows_of(trend(survey, "words", {"Low": 1, "Mid": 2, "High": 3})), expected)
    for key in ("ordered", "code"):
        assert_rows(rows_of(trend(survey, key)), expected)


def test_a_trend_does_not_need_the_estimate_at_the_mean_score():
    means = three_groups().mean("CASE WHEN code <> 1 THEN y END", by="code")
    assert_rows(rows_of(means.trend("code")), [{"estimate": 1.5, "n": 4}])


def test_a_group_keeps_its_score_where_another_is_absent():
    with opened("clusters") as survey:
        means = survey.mean("y", by=["g", "h"], where="NOT (g = 'u' AND h = 'b')")
        slope = values(means.trend("h", [1, 2, 3]))[0]
        with pytest.raises(QueryError, match="each of the 3 groups"):
            means.trend("h", [1, 2])
    assert slope == pytest.approx((values(means)[1] - values(means)[0]) / 2)


@pytest.mark.parametrize("kind", MAIN_DESIGNS)
@pytest.mark.parametrize("ratio", [False, True])
def test_a_joint_test_counts_only_the_independent_rows(kind, ratio):
    with opened(kind) as survey:
        means = survey.mean("y", by="k")
        test = means.compare("k", ratio=ratio).test()
        two = means.compare("k", to=1, ratio=ratio)
        theta, covariance, d = values(two), two.covariance(), rows_of(two)[0]["df"]
    if ratio:
        theta, covariance = np.log(theta), covariance / np.outer(theta, theta)
    f = theta @ np.linalg.solve(covariance, theta) * (d - 1) / (2 * d)
    assert (test.statistic, test.df1, test.df2) == pytest.approx((f, 2, d - 1))
    assert test.p == pytest.approx(fdtrc(2, d - 1, f))


def test_more_hypotheses_than_degrees_of_freedom():
    with opened("clusters") as survey, pytest.raises(QueryError, match="degrees of freedom"):
        survey.count(by=["k", "g", "score % 4"]).test()


def test_a_contrasts_print_shows_its_coefficients():
    with opened("clusters") as survey:
        shown = repr(survey.mean("y", by="g").contrast({"gap": {"v": 1, "u": -0.5}}))
    assert "gap = [v] - 0.5 × [u]" in shown


def test_comparisons_of_comparisons_say_what_they_compare():
    with opened("clusters") as survey:
        means = survey.mean("y", by=["g", "k"])
        twice = means.compare("k", to=1, adjust="holm").compare("g")
    cell = {(row["g"], row["k"]): row["estimate"] for row in rows_of(means)}
    expected = {
        f"v - u, of {k} - 1": cell["v", k] - cell["v", 1] - cell["u", k] + cell["u", 1]
        for k in (2, 3)
    }
    assert {row["label"]: row["estimate"] for row in rows_of(twice)} == pytest.approx(expected)
    assert "groups of k" in repr(twice)
    assert "Holm" not in repr(twice)


@pytest.mark.parametrize("keys", ["g, k", "k, g"])
def test_a_comparison_of_subtotals_is_a_subtotal(keys):
    with opened("clusters") as survey:
        found = survey.query(f"SELECT g, k, avg(y) FROM survey GROUP BY CUBE ({keys})").compare("g")
        [whole] = rows_of(survey.mean("y", by="g").compare("g"))
    rows = rows_of(found)
    assert [(row["k"], row["grouping"]) for row in rows] == [(1, 0), (2, 0), (3, 0), (None, 1)]
    assert rows[-1]["se"] == pytest.approx(whole["se"])
    assert "(all)" in repr(found)
