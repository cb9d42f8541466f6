"""Flags for unreliable figures, against the rules worked out by hand."""

import numpy as np
import pyarrow as pa
import pytest
from scipy.special import betaincinv, stdtrit
from score_samples import opened
from support import rows_of

from sqlsurvey import Design, QueryError, Survey


def simple(yes, n):
    return Survey(pa.table({"y": [1] * yes + [0] * (n - yes)}), Design(10))


@pytest.mark.parametrize(
    ("yes", "n", "flag", "reason"),
    [
        (100, 200, None, None),
        (14, 29, "suppress", "below 30"),
        (20, 40, "suppress", "30 points"),
        (5, 100, "suppress", "130% of the share"),
        (95, 100, "caution", "complement"),
        (2, 1000, None, None),
        (0, 100, "caution", "0 or 1"),
    ],
)
def test_nchs_on_a_simple_random_sample(yes, n, flag, reason):
    [row] = rows_of(simple(yes, n).mean("y", reliability="nchs"))
    size = n - 1 if yes else n  # se² is p(1 − p) / (n − 1).
    assert (row["flag"], row["n_effective"]) == (flag, pytest.approx(size))
    assert reason in row["note"] if reason else row["note"] is None
    p = yes / n
    assert row["ci_high"] == pytest.approx(betaincinv(size * p + 1, size * (1 - p), 0.975))


def test_nchs_caps_the_effective_n_and_counts_the_domains_degrees_of_freedom():
    rows = {"c": [c for c in range(5) for _ in range(100)], "y": [0, 1] * 249 + [1, 1]}
    survey = Survey(pa.table(rows), Design(10, cluster="c"))
    [row] = rows_of(survey.mean("y", where="c > 0", reliability="nchs"))
    assert (row["n_effective"], row["df"], row["flag"]) == (400, 3, "caution")


def test_options_that_are_given_stay():
    survey = simple(30, 100)
    [row] = rows_of(survey.mean("y", reliability="nchs", interval="wald", df=20))
    [plain] = rows_of(survey.mean("y", df=20))
    assert (row["ci_low"], row["df"]) == (plain["ci_low"], 20)


@pytest.mark.parametrize(("yes", "flag"), [(9, "suppress"), (40, None)])
def test_nchs_on_counts_however_they_are_asked_for(yes, flag):
    survey = simple(yes, 200)
    cv = np.sqrt((200 - yes) / (199 * yes))
    low = 10 * yes * np.exp(-stdtrit(yes - 1, 0.975) * cv)
    for result in (
        survey.count(where="y = 1", reliability="nchs", df="design"),
        survey.total("y", reliability="nchs"),
        survey.query("SELECT count(*) FILTER (y = 1) FROM survey", reliability="nchs", df=199),
    ):
        [row] = rows_of(result)
        assert row["flag"] == flag
        assert (row["n_effective"], row["ci_low"]) == pytest.approx((yes, low))


@pytest.mark.parametrize(("extra", "flag"), [(20, "caution"), (60, "suppress")])
def test_nchs_judges_a_count_by_its_effective_n_and_not_by_the_designs_df(extra, flag):
    """On the design's 2 degrees of freedom, both intervals would be over 160% of the count."""
    sizes = np.array([10, 15, 10 + extra])
    survey = Survey(pa.table({"c": np.repeat([1, 2, 3], sizes)}), Design(10, cluster="c"))
    [row] = rows_of(survey.count(reliability="nchs", confidence=0.9))
    n, cv = sizes.sum(), np.sqrt(3 * sizes.var(ddof=1)) / sizes.sum()
    limits = 10 * n * np.exp(stdtrit(n - 1, [0.05, 0.95]) * cv)
    assert [row["ci_low"], row["ci_high"]] == pytest.approx(limits)
    assert (row["flag"], row["df"]) == (flag, 2)
    assert ("160%" if flag == "suppress" else "fewer than 8") in row["note"]


def test_nchs_on_a_count_of_very_unequal_weights():
    survey = Survey(pa.table({"w": [1] * 19 + [20]}), Design("w"))
    [row] = rows_of(survey.count(reliability="nchs"))
    assert (row["flag"], row["n_effective"]) == ("suppress", pytest.approx(39**2 / 419))


def test_nchs_on_a_standardised_share():
    with opened("clusters") as survey:
        standard = {1: 0.8, 2: 0.1, 3: 0.1}
        [row] = rows_of(survey.mean("x > 40", standardize=("k", standard), reliability="nchs"))
        parts = rows_of(survey.mean("x > 40", by="k"))
    top = sum(standard[c["k"]] ** 2 * c["estimate"] * (1 - c["estimate"]) / c["n"] for c in parts)
    assert row["n_effective"] == pytest.approx(min(1, top / row["se"] ** 2) * row["n"])


def test_other_statistics_are_left_unflagged():
    with opened("clusters") as survey:
        [row] = rows_of(survey.mean("x", reliability="nchs", deff=None))
        [plain] = rows_of(survey.mean("x", deff="domain"))
    assert row["flag"] is None and "no standard" in row["note"]
    assert row["n_effective"] == pytest.approx(plain["n"] / plain["deff"])


def test_rules_on_the_results_columns_and_the_flags_that_contrasts_inherit():
    groups = ["a"] * 24 + ["b"] * 49 + ["c"] * 50 + ["d"] * 60
    survey = Survey(pa.table({"g": groups, "y": range(len(groups))}), Design(10))
    dhs = survey.mean("y", by="g", reliability="dhs")
    assert [row["flag"] for row in rows_of(dhs)] == ["suppress", "caution", None, None]
    steps = rows_of(dhs.compare("g", successive=True))
    assert [row["flag"] for row in steps] == ["suppress", "caution", None]
    own = rows_of(survey.mean("y", by="g", reliability={"caution": "g = 'd' OR cv > 0.1"}))
    assert [row["flag"] for row in own] == ["caution", None, None, "caution"]


@pytest.mark.parametrize("rule", ["cdc", {}, {"hide": "n < 3"}, {"suppress": "size < 3"}, True])
def test_a_bad_rule(rule):
    with pytest.raises(QueryError, match="reliability"):
        simple(3, 9).mean("y", reliability=rule)
