"""An error that the design can't show is null, and so is that of whatever is built on it."""

import numpy as np
import pyarrow as pa
import pytest
from agreeing import agree_on, every_figure
from servers import on_every_engine
from support import assert_rows, only_row, rows_of, survey_of

from sqlsurvey import Design, Replicates, Stage, Survey

pytestmark = pytest.mark.filterwarnings("ignore::sqlsurvey.SurveyWarning")

# Stratum 1 has three clusters, 2 and 3 have one each, and both of stratum 4's were certain.
ROWS = {
    "h": [1] * 8 + [2, 2, 3, 3] + [4] * 6,
    "psu": [1, 1, 2, 2, 2, 3, 3, 3, 1, 1, 1, 1, 1, 1, 1, 1, 2, 2],
    "N": [9] * 12 + [2] * 6,
    "home": [1, 2, 1, 1, 2, 1, 2, 2, 1, 2, 1, 2, 1, 1, 2, 2, 1, 2],
    "g": ["one"] * 2 + ["two"] * 6 + ["lone"] * 4 + ["home"] * 2 + ["homes"] * 4,
    "y": [1.0, 4, 2, 8, 5, 7, 3, 9, 6, 2, 1, 5, 4, 8, 3, 6, 9, 2],
}
FIRST = Stage(strata="h", cluster="psu", population="N")
HOMES = Stage(cluster="home", population=8)
NULL = dict.fromkeys(["se", "cv", "ci_low", "ci_high", "moe"])
# The mean of "two" is 34/6, and its clusters' scores are ∓1/3 beside a third of 0.
SE_OF_TWO = np.sqrt((1 - 3 / 9) * 3 / 2 * 2 / 9)


def opened(*later, source=lambda table: table, **columns):
    return Survey(source(pa.table(ROWS | columns)), Design(3, stages=[FIRST, *later]))


def by_group(result):
    return {row["g"]: row for row in rows_of(result)}


def unknown(result):
    """The groups that have no se. Each must have a note, an estimate and nothing else."""
    found = {g: row for g, row in by_group(result).items() if row["se"] is None}
    assert_rows([*found.values()], [NULL] * len(found))
    assert all(row["note"] and row["estimate"] is not None for row in found.values())
    return set(found)


@pytest.fixture(scope="module")
def survey():
    return opened()


@on_every_engine
def test_one_unit_and_lone_units_show_no_error_but_certain_ones_have_none(source):
    means = opened(source=source).mean("y", by="g", test_value=1)
    assert unknown(means) == {"one", "lone"}
    rows = by_group(means)
    assert_rows(
        [rows[g] for g in ("one", "lone", "two", "home")],
        [{"t": None, "p": None}] * 2 + [{"se": SE_OF_TWO}, {"se": 0, "ci_low": 6, "ci_high": 6}],
    )
    assert "one cluster" in rows["one"]["note"]
    assert "strata has one unit" in rows["lone"]["note"]


def test_a_total_shows_its_error_in_one_unit_but_not_in_lone_ones(survey):
    totals = survey.total("y", by="g")
    assert unknown(totals) == {"lone"}
    assert by_group(totals)["one"]["se"] ** 2 == pytest.approx(2 / 3 * 3 * np.var([15, 0, 0]) * 1.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.quantile("y", by="g", interpolate=True, confidence=0.5),
        lambda s: s.variance("y", by="g"),
        lambda s: s.proportion("y > 3", by="g"),
        lambda s: s.mean("y > 0", by="g", interval="korn-graubard"),
        lambda s: s.ratio("y", "home", by="g"),
        lambda s: s.poststratify("home", {1: 30, 2: 40}).mean("y", by="g"),
    ],
)
def test_other_statistics_follow_the_rule(survey, call):
    assert unknown(call(survey)) == {"one", "lone"}


@on_every_engine
def test_below_certain_units_the_next_stage_counts_as_the_first(source):
    means = opened(HOMES, source=source).mean("y", by="g")
    assert unknown(means) == {"one", "lone", "home"}
    # The scores are 0 and −1/4 in the first cluster's homes, and 1 and −3/4 in the second's.
    assert by_group(means)["homes"]["se"] ** 2 == pytest.approx(6 / 8 * (0.25**2 + 1.75**2))


def test_lone_units_within_certain_ones_show_no_error():
    homes = Stage(strata="home", cluster="home", population=8)
    assert unknown(opened(homes).total("y", by="g")) == {"lone", "home", "homes"}


def test_contrasts_pass_it_on(survey):
    means = survey.mean("y", by="g")
    gaps = means.contrast({g: {"two": 1, g: -1} for g in ("one", "lone", "home")})
    expected = [NULL | {"p": None}] * 2 + [{"se": SE_OF_TWO, "t": (34 / 6 - 6) / SE_OF_TWO}]
    assert_rows(rows_of(gaps), expected)
    assert_rows(rows_of(gaps.contrast([1, 0, 1])), [NULL])
    assert np.isnan(np.diag(means.covariance())).tolist() == [False, False, True, True, False]


def test_a_ratio_of_totals_in_one_unit_has_none(survey):
    totals = survey.total("y", by="home", where="g = 'one'")
    assert_rows(rows_of(totals.compare("home", ratio=True)), [NULL])
    assert only_row(totals.compare("home"))["se"] == pytest.approx(9 * np.sqrt(2 / 3))


ONE, TWO = (f"FILTER (g = '{g}')" for g in ("one", "two"))
ARITHMETIC = {
    f"avg(y) {TWO} - avg(y) {ONE}": None,
    f"avg(y) {TWO} - sum(y) {ONE} / count(*) {ONE}": None,
    f"avg(y) {TWO} - 100 * sum(y) {ONE} / nullif(count(*) {ONE}, 0)": None,
    f"avg(y) {TWO} - sum(y) FILTER (g = 'lone')": None,
    f"ln(sum(y) {ONE})": None,
    f"2 * sum(y) {ONE} - count(*) {ONE}": 24 * np.sqrt(2 / 3),
    f"avg(y) {TWO} - avg(y) FILTER (g = 'home')": SE_OF_TWO,
}


def test_arithmetic_passes_it_on(survey):
    result = survey.query(f"SELECT {', '.join(ARITHMETIC)} FROM survey")
    assert_rows(rows_of(result), [{"se": se} if se else NULL for se in ARITHMETIC.values()])


@pytest.mark.parametrize(
    ("rule", "later"),
    [
        ("zero", [HOMES]),
        *(pytest.param(r, [], marks=pytest.mark.slow) for r in ("zero", "center", "average")),
    ],
)
def test_compiled_sql_agrees(rule, later):
    sample = pa.table(ROWS), Design(3, stages=[FIRST, *later], singleton=rule)
    figures = every_figure("avg(y)", "sum(y)", figures=["se", "ci_low"])
    rows = agree_on(*sample, f"SELECT g, {figures} FROM s GROUP BY g ORDER BY g")
    assert [row["se_0"] is None for row in rows[-2:]] == [True, False]
    lone = f"avg(y) {TWO} - avg(y) FILTER (g = 'lone')"
    errors = ", ".join(f"se({one}) AS se_{n}" for n, one in enumerate([*ARITHMETIC, lone]))
    agree_on(*sample, f"SELECT {errors} FROM s")


@pytest.mark.parametrize("mean", ["avg(y)", "sum(y) / count(*)"])
def test_windows_pass_it_on(survey, mean):
    sql = f"""SELECT g, {mean} - lag({mean}) OVER (ORDER BY g) FROM survey
        WHERE g IN ('home', 'one', 'two') GROUP BY g ORDER BY g"""
    expected = [{"estimate": value} | NULL for value in (None, 2.5 - 6, 34 / 6 - 2.5)]
    assert_rows(rows_of(survey.query(sql)), expected)


def test_a_windows_share_of_one_unit_has_none_though_its_sum_has_one(survey):
    sql = """SELECT home, sum(y) / sum(sum(y)) OVER (), sum(sum(y)) OVER () FROM survey
        WHERE g = 'one' GROUP BY home"""
    assert_rows(rows_of(survey.query(sql)), [NULL, {"se": 15 * np.sqrt(2 / 3)}] * 2)


def test_a_standardised_mean_needs_the_error_of_each_level(survey):
    def standardised(*levels):
        standard = ("g", dict.fromkeys(levels, 1))
        return rows_of(survey.mean("y", where=f"g IN {levels}", standardize=standard))

    assert_rows(standardised("one", "two"), [NULL])
    assert_rows(standardised("home", "two"), [{"se": SE_OF_TWO / 2}])


@pytest.mark.parametrize("has_step", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "jkn"},
        pytest.param({"method": "bootstrap", "count": 9, "seed": 1}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_made_replicates_know_their_units(options, has_step):
    survey = opened(HOMES).make_replicates(**options)
    survey = survey.poststratify("home", {1: 30, 2: 40}) if has_step else survey
    assert unknown(survey.mean("y", by="g")) == {"one", "lone", "home"}
    assert unknown(survey.total("y", by="g")) == {"lone"}


def test_made_replicates_count_a_domains_degrees_of_freedom(survey):
    jackknife = survey.make_replicates("jkn")
    for df, expected in {"domain": 1, "strata": 2, "design": 3}.items():
        assert only_row(jackknife.mean("y", where="g = 'two'", df=df))["df"] == expected


def test_given_replicates_know_only_their_rows():
    rows = {"g": [1, 2, 2], "y": [1, 2, 4], "r1": [3, 1, 3], "r2": [1, 3, 1]}
    given = survey_of(rows, weight=2, replicates=Replicates(["r1", "r2"], "brr"))
    assert_rows(rows_of(given.mean("y", by="g")), [NULL, {"se": 0.5}])


def test_imputations_that_differ_do_not_make_up_for_it():
    pooled = opened(other=ROWS["y"][::-1]).imputed({"z": ["y", "other"]})
    means = pooled.mean("z", by="g")
    assert unknown(means) == {"one", "lone"}
    assert_rows(rows_of(means.contrast({"one": 1, "two": -1})), [NULL])
