"""Adjusted weights meet their totals, or the adjustment says why they can't."""

import math

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import assert_rows, only_row, refused, rows_of, survey_of

from sqlsurvey import (
    DataError,
    Design,
    DesignError,
    QueryError,
    Replicates,
    Source,
    Survey,
    SurveyWarning,
)

pytestmark = pytest.mark.exhaustive


random, SIZE = np.random.default_rng(1), 600
ROWS = {
    name: random.integers(0, n, SIZE) for name, n in zip("abcde", (2, 3, 4, 5, 12), strict=True)
}
ROWS |= {"w": random.uniform(0.3, 2, SIZE), "psu": random.integers(0, 30, SIZE)}
ROWS |= {"x": random.lognormal(0, 1, SIZE), "y": random.normal(5, 2, SIZE).round(2)}
ROWS |= {"z": random.normal(0, 1, SIZE), "nest": ROWS["e"] // 4, "one": np.ones(SIZE)}
ROWS |= {"huge": ROWS["x"] * 1e15, "tiny": ROWS["z"] * 1e-15, "far": ROWS["z"] + 1e9}
ROWS |= {f"r{n}": ROWS["w"] * random.choice([-0.1, 0.4, 1, 1.6, 2.1], SIZE) for n in (1, 2, 3)}
CLUSTERS = Design("w", cluster="psu")
REPLICATES = Design("w", replicates=Replicates(r"r\d", "sdr"))
DESIGNS = {"clusters": CLUSTERS, "rows": Design("w", strata="c"), "replicates": REPLICATES}
TILT = np.exp(0.2 * ROWS["z"] + 0.2 * ROWS["a"])
HIGH = ROWS["z"] + 0.3 * ROWS["b"] > 0.5


def totals_of(weights, names):
    """Counts of the whole-number columns, and totals of the others."""
    return {
        name: dict(enumerate(np.bincount(ROWS[name], weights)))
        if ROWS[name].dtype.kind == "i"
        else weights @ ROWS[name]
        for name in names
    }


@pytest.mark.parametrize(
    ("design", "factors", "names", "method", "bounds"),
    [
        (CLUSTERS, 1e5 * TILT, "abcdex", "raking", None),
        (CLUSTERS, 1e-6 * TILT, ["one", "x", "z"], "raking", None),
        (CLUSTERS, TILT, ["e", "nest", "one"], "raking", None),
        (CLUSTERS, TILT, ["a", "huge", "tiny"], "linear", None),
        (CLUSTERS, TILT, ["a", "far"], "linear", None),
        (CLUSTERS, 2.01 + 0.98 * HIGH, "abz", "linear", (2, 3)),
        (CLUSTERS, 0.7001 + 0.7998 * HIGH, "abcdez", "linear", (0.7, 1.5)),
        (CLUSTERS, 0.7001 + 0.7998 * HIGH, "abcdez", "logit", (0.7, 1.5)),
        (REPLICATES, 1e5 * TILT, "abx", "raking", None),
        (REPLICATES, TILT, "abx", "logit", (0.2, 4)),
    ],
)
def test_saved_weights_meet_their_totals(design, factors, names, method, bounds, tmp_path):
    known = totals_of(ROWS["w"] * factors, names)
    survey = Survey(pa.table(ROWS), design).calibrate(known, method=method, bounds=bounds)
    survey.write(tmp_path / "out.parquet")
    saved = pq.read_table(tmp_path / "out.parquet")
    suffixes = ["", "_1", "_2", "_3"] if design.replicates else [""]
    assert saved.column_names == [*ROWS, *(f"final_weight{suffix}" for suffix in suffixes)]
    for suffix in suffixes:
        reached = totals_of(saved[f"final_weight{suffix}"].to_numpy(), names)
        for name in names:
            assert reached[name] == pytest.approx(known[name], rel=1e-9, abs=0)
    found = saved["final_weight"].to_numpy() / ROWS["w"]
    assert not bounds or bounds[0] - 1e-12 <= found.min() <= found.max() <= bounds[1] + 1e-12


@pytest.fixture(scope="module", params=DESIGNS)
def raked(request):
    return Survey(pa.table(ROWS), DESIGNS[request.param]).rake(totals_of(ROWS["w"] * TILT, "abx"))


def test_a_controlled_total_has_no_standard_error(raked):
    known = totals_of(ROWS["w"] * TILT, "bx")
    rows = rows_of(raked.count(by="b")) + rows_of(raked.total("x"))
    assert_rows(rows, [{"estimate": total} for total in [*known["b"].values(), known["x"]]])
    assert [row["se"] for row in rows] == [0] * 4


def test_adding_a_billion_leaves_a_means_error(raked):
    rows = rows_of(raked.mean(["y", "y + 1e9"], by="d"))
    assert_rows(rows[1::2], [{"se": r["se"], "deff": r["deff"]} for r in rows[::2]], rel=1e-6)


def test_a_level_that_the_controls_fix_leaves_a_totals_error(raked):
    plain, shifted = rows_of(raked.total(["y", "y + 1000"]))
    assert shifted["se"] == pytest.approx(plain["se"], rel=1e-6)


def test_thousands_of_post_strata():
    cell, y = np.arange(6000) // 2, np.arange(6000) % 2
    survey = survey_of({"cell": cell, "y": y}, weight=3, strata="cell // 10")
    row = only_row(survey.poststratify("cell", dict.fromkeys(range(3000), 10)).total("y"))
    # Every row has weight 5 and a residual of a half.
    assert_rows([row], [{"estimate": 15000, "se": math.sqrt(20 / 19 * 6000 * 2.5**2)}])


TEXT = """w,state,psu,flag,group,y
1,06,1.1,true,a,1
2,06,1.10,false,,2
3,12,1.1,,a,4
4,12,1.10,true,=b,8
0,99,1.1,true,q,8
"""


@pytest.fixture
def small(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sample.csv").write_text(TEXT)
    (tmp_path / "totals.csv").write_text("STATE,Population\n06,30\n12,70\n")
    return Survey("sample.csv", Design("w", cluster="psu"))


@pytest.mark.parametrize(
    ("by", "totals", "weights"),
    [
        ("state", {"06": 30, "12": 70, "77": 0}, [10, 20, 30, 40]),
        ("state", {6: 30, 12.0: 70}, [10, 20, 30, 40]),
        ("state", "totals.csv", [10, 20, 30, 40]),
        ("state", pd.DataFrame({"state": [12, 6], "population": [70, 30]}), [10, 20, 30, 40]),
        ("flag", {True: 10, False: 6, None: 7}, [2, 6, 7, 8]),
        ("group", {"a": 8, "=b": 5, math.nan: 3}, [2, 3, 6, 5]),
        (["state", "y > 1"], {(6, False): 5, (6, True): 3, (12, True): 14}, [5, 3, 6, 8]),
    ],
)
def test_totals_are_given_in_many_ways(small, by, totals, weights):
    row = only_row(small.poststratify(by, totals).total("y"))
    assert row["estimate"] == pytest.approx(np.dot(weights, [1, 2, 4, 8]))


def test_labels_name_categories(tmp_path):
    sex = pd.Categorical(["f", "m", "m"])
    pd.DataFrame({"sex": sex, "y": [1, 2, 4]}).to_stata(tmp_path / "sample.dta")
    survey = Survey(Source(tmp_path / "sample.dta", labels=True), Design(1))
    for totals in ({"f": 5, "m": 20}, {0: 5, 1: 20}):
        assert only_row(survey.poststratify("sex", totals).total("y"))["estimate"] == 65


STATES = {"state": {6: 30, 12: 70}}


@pytest.mark.parametrize(
    ("attempt", "phrases"),
    [
        (lambda s: s.poststratify("state", {6: 30}), ["no total", "12"]),
        (lambda s: s.poststratify("state", {6: 3, 12: 7, 99: 1}), ["no sampled row", "state = 99"]),
        (lambda s: s.poststratify("state", {6: 3, "06": 3, 12: 7}), ["twice"]),
        (lambda s: s.poststratify("state", {6: -3, 12: None}), ["(-3)", "(None)"]),
        (lambda s: s.poststratify("state", {6: 0, 12: 0}), ["add up to 0"]),
        (lambda s: s.poststratify("state", pd.Series({6: 3, 12: 7})), ["to_dict"]),
        (lambda s: s.poststratify(["state", "flag"], {6: 3}), ["one value for each"]),
        (lambda s: s.poststratify("flag", "totals.csv"), ["flag, population"]),
        (
            lambda s: s.poststratify("y", pa.table({"y": [1, 1], "population": [1, 2]})),
            ["two rows"],
        ),
        (lambda s: s.poststratify("y", dict.fromkeys(range(10_001), 1)), ["10,000"]),
        (lambda s: s.rake(STATES | {"y > 2": {True: 60, False: 41}}), ["100", "101"]),
        (lambda s: s.rake(STATES | {"y > 2": {True: 60, False: 40}}), ["out of reach", "y > 2"]),
        (lambda s: s.rake(STATES | {"y": 1000}), ["out of reach", "y (by"]),
        (lambda s: s.rake(STATES | {"nullif(y, 2)": 500}), ["missing on 1 sampled row"]),
        (lambda s: s.rake({}), ["margins takes a dict"]),
        (lambda s: s.rake({"y": math.inf}), ["finite total"]),
        (lambda s: s.calibrate(STATES, population=99), ["disagree"]),
        (lambda s: s.calibrate(STATES, bounds=(0.5, 2)), ["state = 6", "factor of 10", "bounds"]),
        (lambda s: s.calibrate(STATES, bounds=(2, 1)), ["bounds takes"]),
        (lambda s: s.calibrate(STATES, method="logit"), ["needs finite bounds"]),
        (lambda s: s.calibrate(STATES, method="logit", bounds=(2, 20)), ["either side of 1"]),
        (lambda s: s.calibrate(STATES, method="probit"), ["raking"]),
    ],
)
def test_refusals(small, attempt, phrases):
    with refused(DesignError, *phrases):
        attempt(small)


@pytest.mark.parametrize(
    ("lines", "ending"),
    [
        ("state;06;1.030,5\nstate;12;7O\nw;;100", "of variable = 'state', level = '12' ('7O')."),
        ("state;06;30\nstate;12;70\nw;;#REF!", "of variable = 'w', level = NULL ('#REF!')."),
        ("w;;#REF!\nstate;06;30\nstate;12;70", "of variable = 'w', level = NULL ('#REF!')."),
        ("state;06;30\n;12;70", "the level '12'. Name the variable on every row."),
    ],
)
def test_a_bad_cell_of_margins_is_named_alone(small, tmp_path, lines, ending):
    (tmp_path / "margins.csv").write_text(f"variable;level;population\n{lines}\n")
    with pytest.raises(DesignError) as caught:
        small.calibrate("margins.csv")
    assert str(caught.value).endswith(ending)


def test_totals_stored_as_text_are_refused(small):
    with refused(DesignError, "is text", "'30'"):
        small.poststratify("state", pa.table({"state": ["06", "12"], "population": ["30", "70"]}))


def test_an_infinite_control_is_refused(small):
    with refused(DataError, "infinite", "1 / (y - 1)"):
        small.calibrate({"1 / (y - 1)": 5})


def test_a_replicate_that_empties_a_cell_is_named():
    table = {"w": [1, 1], "g": ["a", "b"], "r1": [1, 1], "r2": [2, 0]}
    with refused(DesignError, "r2", "g = 'b'"):
        Survey(pa.table(table), REPLICATES).poststratify("g", {"a": 1, "b": 1})


def test_a_sampled_cell_with_a_count_of_zero_warns(small):
    with pytest.warns(SurveyWarning, match="total of 0: state = 12"):
        survey = small.poststratify("state", {6: 30, 12: 0})
    assert only_row(survey.total("y"))["estimate"] == 50


def test_check_gives_the_factors_and_the_first_survey_is_unchanged(small):
    summary = small.poststratify("state", {6: 6, 12: 35}).check()
    assert (summary.least_factor, summary.greatest_factor, summary.weighted_n) == (2, 5, 41)
    assert "post-stratified on state" in str(summary)
    assert (small.check().least_factor, small.check().weighted_n) == (None, 10)


@pytest.mark.parametrize(("old", "new"), [("3,12,", "5,12,"), ("3,12,", "3,13,"), ("3,12", "3,06")])
def test_data_that_changes_after_adjusting_is_refused(small, tmp_path, old, new):
    survey = small.poststratify("state", {6: 6, 12: 35})
    (tmp_path / "sample.csv").write_text(TEXT.replace(old, new) + "\n")
    with refused(DataError, "changed"):
        survey.total("y")


def test_write_keeps_the_rows_as_they_were(small, tmp_path):
    small.rake(STATES).write("out.parquet")
    saved = pq.read_table("out.parquet").to_pydict()
    assert saved["psu"] == ["1.1", "1.10", "1.1", "1.10", "1.1"]
    assert saved["group"] == ["a", None, "a", "=b", "q"]
    with pytest.warns(SurveyWarning, match="'=b' in group"):
        small.poststratify("state", STATES["state"]).write("out.csv")
    weights = ["final_weight", 10, 20, 30, 40, 0]
    lines = zip(TEXT.replace("=b", "'=b").splitlines(), weights, strict=True)
    assert (tmp_path / "out.csv").read_text().splitlines() == [f"{a},{b}" for a, b in lines]


def test_write_refuses_to_lose_anything(small, tmp_path):
    survey = small.poststratify("state", "totals.csv")
    for name in ("sample.csv", "totals.csv"):
        before = (tmp_path / name).read_text()
        with refused(DataError, name, "inputs"):
            survey.write(name)
        assert (tmp_path / name).read_text() == before
    with refused(QueryError, ".parquet or .csv"):
        survey.write("out.json")
    with refused(QueryError, "already has Final_Weight"):
        survey_of({"Final_Weight": [1]}, weight=1).write("out.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["sample.csv", "totals.csv"]
