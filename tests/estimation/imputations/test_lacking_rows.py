"""Domains and levels that only some imputations have."""

import numpy as np
import pytest
from by_hand import COLUMNS, SEPARATE, STACKED, M, assert_pooled, d1, keyed, rubin, values
from support import assert_rows, only_row, rows_of, survey_of

pytestmark = pytest.mark.exhaustive


ZERO = {
    "total": lambda s: s.total("y", by="rare", df="domain"),
    "no valid rows": lambda s: s.total("CASE WHEN rare = 'b' THEN y END", by="g"),
    "shares": lambda s: s.proportion("rare", by="g"),
    "window": lambda s: s.query(
        "SELECT rare, count(*) / sum(count(*)) OVER () FROM survey GROUP BY rare"
    ),
    "table": lambda s: s.table("rare", "g"),
}
NULL = {
    "mean": lambda s: s.mean("y", by="rare"),
    "shares": lambda s: s.proportion("g", by="rare"),
    "margins": lambda s: s.regress("y ~ x", by="rare").margins("x", at=1),
    "table": lambda s: s.table(["y", "x"], "rare", statistic={"x": "median"}),
}


@pytest.mark.parametrize("call", ZERO.values(), ids=ZERO)
def test_totals_and_shares_of_levels_count_as_zero(call):
    assert_pooled(call, lacking=0)


@pytest.mark.parametrize("call", NULL.values(), ids=NULL)
def test_the_rest_are_null(call):
    assert_pooled(call, STACKED)


def test_levels_are_in_order():
    shares = COLUMNS.proportion("rare", where="rare <> 'b'")
    assert [row["level"] for row in rows_of(shares)] == list("acde")
    numbers = COLUMNS.proportion("CASE rare WHEN 'c' THEN 10 WHEN 'd' THEN 9 ELSE 1 END")
    assert [row["level"] for row in rows_of(numbers)] == ["1", "9", "10"]


@pytest.mark.parametrize(
    "call",
    [lambda s: s.total("y", by="rare"), lambda s: s.proportion("rare")],
    ids=["totals", "shares"],
)
def test_covariances_and_contrasts_take_the_zeros(call):
    estimates, within = np.zeros((M, 5)), np.zeros((M, 5, 5))
    for m, result in enumerate(map(call, SEPARATE)):
        own = ["abcde".index(row.get("rare") or row["level"]) for row in rows_of(result)]
        estimates[m, own], within[m][np.ix_(own, own)] = values(result), result.covariance()
    pooled = call(COLUMNS)
    expected = within.mean(axis=0) + (1 + 1 / M) * np.cov(estimates.T)
    assert pooled.covariance() == pytest.approx(expected)
    contrasts = np.array([[-1, 1, 0, 0, 0], [0, 1, 0, -1, 0]])  # The first has neither b nor d.
    found = pooled.contrast(contrasts)
    assert_rows(rows_of(found), [rubin(estimates @ c, c @ within @ c) for c in contrasts])
    test = d1(estimates @ contrasts.T, contrasts @ within @ contrasts.T)
    assert vars(found.test()) == pytest.approx(test)


def test_the_domains_that_all_have_can_be_compared():
    result = COLUMNS.quantile("y", by="rare")
    *lacking, found = rows_of(result.compare("rare", to="a"))
    assert [row["estimate"] for row in lacking] == [None] * 3
    each = [rows_of(one.quantile("y", by="rare").compare("rare", to="a"))[-1] for one in SEPARATE]
    assert_rows([found], [rubin([e["estimate"] for e in each], [e["se"] ** 2 for e in each])])
    assert np.isnan(result.covariance()).all(axis=0).tolist() == [False, True, True, True, False]


def test_rollup_and_having_see_the_pooled_rows():
    sql = "SELECT rare, g, sum(y) FROM survey GROUP BY ROLLUP (rare, g)"
    every = assert_pooled(lambda s: s.query(sql), lacking=0)
    keys = [(rare, g) for rare in "abcde" for g in ("u", "v", None)]
    assert [key[:2] for key in keyed(every)] == [*keys, (None, None)]
    kept = [row for row in rows_of(every) if row["estimate"] > 6000]
    assert 0 < len(kept) < len(every)
    assert_rows(rows_of(COLUMNS.query(f"{sql} HAVING sum(y) > 6000")), kept)


def test_independence_with_an_empty_cell_tests_the_departures_from_the_margins():
    tested, covariances = [], []
    departure = "avg(({0} AND g = 'u')::INT) - avg(({0})::INT) * avg((g = 'u')::INT)"
    items = ", ".join(departure.format(f"rare = '{level}'") for level in "abcd")
    for survey in SEPARATE:
        result = survey.query(f"SELECT {items} FROM survey")
        tested.append(values(result))
        covariances.append(result.covariance())
    assert vars(COLUMNS.independence("rare", "g")) == pytest.approx(d1(tested, covariances))


def test_no_rows_in_any_imputation_give_no_standard_error():
    assert_rows(*(rows_of(s.total("y", where="y < 0")) for s in (COLUMNS, SEPARATE[0])))


def test_one_row_in_one_imputation_is_not_called_none():
    survey = survey_of({"a": [1, 0], "b": [0, 0], "c": [0, 0]}, weight=3).imputed(
        {"y": ["a", "b", "c"]}
    )
    row = only_row(survey.count(where="y = 1"))
    assert (row["n"], row["estimate"]) == (0, pytest.approx(1))
    assert "no valid rows" not in (row["note"] or "")
