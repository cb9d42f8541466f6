"""A share's limits, wherever it is asked for, and comparisons with a share of 0."""

import numpy as np
import pyarrow as pa
import pytest
from agreeing import agree_on
from scipy.special import expit, logit, stdtr, stdtrit
from servers import on_every_engine
from support import assert_rows, only_row, refused, rows_of, survey_of

from sqlsurvey import Design, QueryError, Survey

# Each group's cases and rows.
GROUPS = {"all": (25, 25), "many": (30, 60), "none": (0, 40), "rare": (9, 1500)}
ROWS = pa.table(
    {
        "g": [g for g, (_, n) in GROUPS.items() for _ in range(n)],
        "b": [row < cases for cases, n in GROUPS.values() for row in range(n)],
    }
)
SIZE = ROWS.num_rows


def se_of(cases, n):
    p = cases / n
    return np.sqrt(SIZE / (SIZE - 1) * p * (1 - p) / n)


def expected(times=1, confidence=0.95, symmetric=False):
    """Each group's figures."""
    found = []
    for cases, n in GROUPS.values():
        p, se, edge = cases / n, se_of(cases, n), ((1 - confidence) / 2) ** (1 / n)
        margins = stdtrit(SIZE - 1, (1 + confidence) / 2) * se * np.array([-1, 1])
        if symmetric:
            ends = p + margins
        elif se:
            ends = expit(logit(p) + margins / (p * (1 - p)))
        else:
            ends = np.array([edge, 1] if p else [0, 1 - edge])
        low, high = sorted(times * ends)
        found.append({"ci_low": low, "ci_high": high, "moe": abs(times) * margins[1]})
    return found


@pytest.fixture(scope="module")
def survey():
    return Survey(ROWS, Design(10))


@on_every_engine
def test_a_conditions_mean_has_logit_limits_and_a_numbers_has_symmetric_ones(source):
    means = Survey(source(ROWS), Design(10)).mean(
        ["b", "g <> 'none' AND b", "CAST(b AS INTEGER)"], by="g", test_value=0.01
    )
    rows = rows_of(means)
    assert_rows(rows[::3] + rows[1::3] + rows[2::3], expected() * 2 + expected(symmetric=True))
    t = (9 / 1500 - 0.01) / se_of(9, 1500)
    assert_rows(rows[-3:], [{"t": t, "p": 2 * stdtr(SIZE - 1, t)}] * 3)


def test_proportions_and_tables_have_the_same(survey):
    assert_rows(rows_of(survey.proportion("b", by="g"))[1::2], expected())
    assert_rows(rows_of(survey.table("b", "g", total=False, confidence=0.9)), expected(1, 0.9))


def test_symmetric_limits_are_there_on_request_and_in_describe(survey):
    for rows in (
        rows_of(survey.mean("b", by="g", interval="wald")),
        rows_of(survey.query("SELECT avg(b) FROM survey GROUP BY g", interval="wald")),
        rows_of(survey.table("b", "g", total=False, interval="wald")),
        rows_of(survey.describe("b", by="g"))[::2],
    ):
        assert_rows(rows, expected(symmetric=True))


MULTIPLES = {
    "avg(b)": 1,
    "100 * avg(b)": 100,
    "avg(b) / 4 * -3": -0.75,
    "-(avg(b) FILTER (g <> ''))::DOUBLE": -1,
}


def test_a_multiple_of_a_share_has_that_multiple_of_its_limits(survey):
    rows = rows_of(survey.query(f"SELECT {', '.join(MULTIPLES)} FROM survey GROUP BY g"))
    for place, times in enumerate(MULTIPLES.values()):
        assert_rows(rows[place :: len(MULTIPLES)], expected(times))


def test_scripts_and_compiled_sql_take_another_confidence():
    figures = ", ".join(f"{f}(-100 * avg(b), 0.8) AS {f}" for f in ("ci_low", "ci_high", "moe"))
    found = agree_on(ROWS, Design(10), f"SELECT {figures} FROM s GROUP BY g ORDER BY g")
    assert_rows(found, expected(-100, 0.8))


def test_a_census_has_its_shares_exactly():
    census = Survey(ROWS, Design(population=SIZE))
    means = census.mean("b", by="g")
    exact = [dict.fromkeys(["ci_low", "ci_high"], cases / n) for cases, n in GROUPS.values()]
    assert_rows(rows_of(means), exact)
    figures = "ci_low(avg(b)) AS ci_low, ci_high(avg(b)) AS ci_high"
    sql = f"SELECT {figures} FROM s GROUP BY g ORDER BY g"
    assert_rows(agree_on(ROWS, census.design, sql), exact)
    assert_rows(rows_of(means.contrast({"rare": 1, "none": -1})), exact[-1:])


def test_a_comparison_with_a_share_of_0_or_1_has_no_limits_or_test(survey):
    means = survey.mean("b", by="g")
    gaps = means.contrast({g: {"rare": 1, g: -1} for g in ("none", "all", "many")})
    lucky = {"se": se_of(9, 1500)} | dict.fromkeys(["ci_low", "ci_high", "moe"])
    t = (9 / 1500 - 0.5) / np.hypot(se_of(9, 1500), se_of(30, 60))
    assert_rows(rows_of(gaps), [lucky | {"t": None, "p": None}] * 2 + [{"t": t}])
    gap = "avg(b) FILTER (g = 'rare') - avg(b) FILTER (g = 'none')"
    assert_rows(rows_of(survey.query(f"SELECT {gap} FROM survey")), [lucky])
    figures = ", ".join(f"{name}({gap}) AS {name}" for name in lucky)
    assert_rows(agree_on(ROWS, Design(10), f"SELECT {figures} FROM s"), [lucky])
    assert "luck" in rows_of(gaps)[0]["note"]
    with refused(QueryError, "luck"):
        means.contrast({"rare": 1, "none": -1}).test()


def test_nor_has_one_with_a_mean_of_equal_values():
    survey = survey_of({"g": [1, 1, 1, 2, 2, 2], "y": [0.1, 0.1, 0.1, 1, 2, 4]}, weight=3)
    gap = only_row(survey.mean("y", by="g").contrast([-1, 1]))
    assert_rows([gap], [{"se": np.sqrt(6 / 5 * 14 / 27), "ci_low": None, "p": None}])


def test_a_letter_against_such_a_share_takes_limits_that_do_not_overlap(survey):
    table = survey.table("b", "g", total=False, letters=0.05)
    assert [row["letters"] or "" for row in rows_of(table)] == ["BCD", "CD", "", ""]


def test_a_conditions_total_has_log_limits_and_a_width_at_0():
    table = {"g": ["some"] * 20 + ["none"] * 20, "b": [True] * 2 + [False] * 38}
    none, some = rows_of(survey_of(table, weight=10).total("b", by="g", test_value=0))
    se = 10 * np.sqrt(40 / 39 * (2 - 2**2 / 40))
    factor = np.exp(stdtrit(39, 0.975) * se / 20)
    assert_rows([some], [{"se": se, "ci_low": 20 / factor, "ci_high": 20 * factor, "t": 20 / se}])
    assert_rows([none], [{"ci_low": 0, "ci_high": 200 * (1 - 0.025 ** (1 / 20))}])
    limits = "ci_low(sum(b) / 10, 0.9) AS low, ci_high(sum(b) / 10) AS high"
    agree_on(pa.table(table), Design(10), f"SELECT {limits} FROM s GROUP BY g ORDER BY g")
