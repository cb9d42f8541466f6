"""A table's cells, tests and letters, against the separate calls."""

import pickle

import pyarrow as pa
import pytest
from score_samples import DESIGNS, MAIN_DESIGNS, opened
from servers import on_every_server
from support import ROOT, assert_rows, rows_of, survey_warnings

from sqlsurvey import Design, QueryError, Source, Survey, SurveyWarning

pytestmark = pytest.mark.exhaustive


FIGURES = ["estimate", "se", "ci_low", "ci_high", "df", "deff", "n", "weighted_n"]


@pytest.fixture(scope="module")
def nhanes():
    design = Design(weight="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")
    with Survey(ROOT / "examples/nhanes.csv", design) as survey:
        yield survey


def cells(table, **keys):
    return [row for row in rows_of(table) if all(row[k] == v for k, v in keys.items())]


def assert_same(found, separate, names=FIGURES):
    expected = rows_of(separate)
    assert len(found) == len(expected) > 0
    for got, row in zip(found, expected, strict=True):
        assert [got[n] for n in names] == pytest.approx([row[n] for n in names])


@pytest.mark.parametrize("kind", DESIGNS)
def test_cells_equal_those_of_the_separate_calls(kind):
    with opened(kind) as survey:
        variables = {"y": "y", "tall": "x > 40", "k": "C(k)", "x": "x"}
        table = survey.table(variables, ["g", "side"], statistic={"x": "median"}, where="keep")
        for breakdown, by in {"Total": None, "side": "side"}.items():
            calls = {
                "y": survey.mean("y", by=by, where="keep"),
                "tall": survey.mean("x > 40", by=by, where="keep"),
                "k": survey.proportion("k", by=by, where="keep"),
                "x": survey.quantile("x", by=by, where="keep"),
            }
            for variable, separate in calls.items():
                assert_same(cells(table, breakdown=breakdown, variable=variable), separate)


@pytest.mark.parametrize("kind", MAIN_DESIGNS)
def test_many_questions_equal_their_proportions(kind):
    questions = {"k": "C(k)", "g": "g", "band": "C(floor(x / 10))", "keep": "C(keep)"}
    with opened(kind) as survey:
        table = survey.table(questions, ["h", "side"])
        for name, text in questions.items():
            separate = survey.proportion({name: text.removeprefix("C")}, by="h")
            found = cells(table, breakdown="h", variable=name)
            assert_same(found, separate, [*FIGURES, "level", "n_level"])


def test_spreads_stand_beside_means_and_medians():
    with opened("clusters") as survey:
        table = survey.table(["y", "x"], "g", statistic={"x": "median"}, total=False)
        spread = [row["estimate"] for row in rows_of(survey.std("y", by="g"))]
        quartiles = [row["estimate"] for row in rows_of(survey.quantile("x", [0.25, 0.75], by="g"))]
    assert [row["std"] for row in cells(table, variable="y")] == pytest.approx(spread)
    assert [row[q] for row in cells(table, variable="x") for q in ("q1", "q3")] == quartiles


def test_the_keys_and_their_order():
    rows = {
        "group": ["b", "b", "b", "a", "a", "a"],
        "age": [10, 9, None, 9, 9, 10],
        "sex": [1, 2, 1, 2, 1, 1],
        "y": [1, 2, 3, 4, 5, 6],
    }
    source = Source(pa.table(rows), labels={"sex": {1: "men", 2: "women"}})
    table = Survey(source, Design(5)).table("y", ["age", ["sex", "age"]], by="group")
    assert table.to_arrow().column_names[:4] == ["group_by", "breakdown", "group", "variable"]
    assert [(r["breakdown"], r["group"], r["estimate"]) for r in cells(table, group_by="b")] == [
        ("Total", None, 2),
        ("age", "9", 2),
        ("age", "10", 1),
        ("sex, age", "men, 10", 1),
        ("sex, age", "women, 9", 2),
    ]
    assert pickle.loads(pickle.dumps(table)).to_arrow() == table.to_arrow()


def test_the_standards_own_breakdown_stays_crude():
    standard = ("k", {1: 5, 2: 3, 3: 2})
    with opened("clusters") as survey:
        table = survey.table("x > 40", ["g", "k"], standardize=standard)
        assert_same(cells(table, breakdown="k"), survey.mean("x > 40", by="k"))
        adjusted = survey.mean("x > 40", by="g", standardize=standard)
        assert_same(cells(table, breakdown="g"), adjusted)


@pytest.mark.parametrize("kind", MAIN_DESIGNS)
def test_tests_equal_the_separate_tests(kind):
    with opened(kind) as survey:
        tests = survey.table(["y", "C(k)"], "side", by="g", tests=True).tests.to_pylist()
        expected = [
            test
            for where in ("g = 'u'", "g = 'v'")
            for test in (
                survey.mean("y", by="side", where=where).compare("side").test(),
                survey.independence("k", "side", where=where),
            )
        ]
    assert [(row["g"], row["variable"]) for row in tests] == [(g, v) for g in "uv" for v in "yk"]
    for row, test in zip(tests, expected, strict=True):
        assert {name: row[name] for name in vars(test)} == pytest.approx(vars(test))


def test_a_test_that_cannot_be_made_is_null_with_a_warning(nhanes):
    with pytest.warns(SurveyWarning, match="No test for HI_CHOL by unit"):
        table = nhanes.table("HI_CHOL", {"unit": "SDMVSTRA * 3 + RIAGENDR"}, tests=True)
    assert table.tests["p"].to_pylist() == [None]


def test_letters_name_the_groups_that_a_cell_exceeds(nhanes):
    table = nhanes.table("HI_CHOL = 1", ["RIAGENDR", "race"], letters=0.05)
    expected = dict.fromkeys("1234", "")
    for row in rows_of(nhanes.mean("HI_CHOL", by="race").compare("race")):
        higher, lower = row["label"].split(" - ")[:: 1 if row["estimate"] > 0 else -1]
        expected[higher] += "CDEF"[int(lower) - 1] * (row["p"] < 0.05)
    assert {r["group"]: r["letters"] or "" for r in cells(table, breakdown="race")} == expected
    assert expected["2"] == "CE"


def test_a_table_is_contrasted_like_any_result(nhanes):
    table = nhanes.table("HI_CHOL", ["RIAGENDR", "race"])
    by_race = nhanes.mean("HI_CHOL", by="race")
    for method in ("compare", "trend"):
        found = cells(getattr(table, method)("group"), breakdown="race")
        assert_same(found, getattr(by_race, method)("race"), ["estimate", "se", "p"])
    assert table.covariance()[3:, 3:] == pytest.approx(by_race.covariance())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"groups": ["race", "race"]}, "more than once"),
        ({"groups": "race", "by": "race"}, "both by and groups"),
        ({"variables": "agecat", "statistic": {"agecat": "median"}}, "has no median"),
        ({"total": False}, "empty"),
        ({"tests": True}, "Give groups"),
        ({"groups": "race", "letters": True}, "0.05"),
        ({"statistic": {"HI_CHOLL": "median"}}, "not among the variables"),
        ({"statistic": "median", "standardize": ("race", {1: 1})}, "median"),
    ],
)
def test_refusals(nhanes, arguments, words):
    with pytest.raises(QueryError, match=words), survey_warnings():
        nhanes.table(**{"variables": "HI_CHOL"} | arguments)


def test_footnotes_say_which_figures_are_crude_and_how_each_is_tested():
    standard = ("k", {1: 5, 2: 3, 3: 2})
    with opened("clusters") as survey:
        mixed = survey.table("x > 40", ["g", "k"], standardize=standard, tests=True)
        adjusted = survey.table("x > 40", "g", standardize=standard)
        crude = survey.table("x > 40", "g", by="k", standardize=standard)
    assert "Standardised by k, except that the figures by k are crude." in repr(mixed)
    assert "Rao-Scott F test for crude percents, and adjusted Wald test" in repr(mixed)
    assert "Standardised by k." in repr(adjusted)
    assert "Not standardised" in repr(crude)


@pytest.mark.parametrize("groups", [["g"], ["g", "k"]])
def test_a_standardised_mean_has_no_standard_deviation(groups):
    standard = ("k", {1: 5, 2: 3, 3: 2})
    with opened("clusters") as survey:
        table = survey.table("y", groups, standardize=standard)
        assert_same(cells(table, breakdown="g"), survey.mean("y", by="g", standardize=standard))
    assert [row["std"] for row in cells(table, breakdown="g")] == [None, None]
    assert ("(SD)" in repr(table)) == ("k" in groups)


@pytest.mark.parametrize("name", ["breakdown", "std", "letters", "df1", "p", "flag", "grouping"])
def test_a_by_column_may_be_named_like_a_tables_own(name):
    with opened("clusters") as survey:
        table = survey.table("y", "side", by={name: "g"}, tests=True, letters=0.05)
        found = cells(table.compare(name), breakdown="Total")
        assert_same(found, survey.mean("y", by={name: "g"}).compare(name), ["estimate", "se"])
    assert table.to_arrow().column_names[:3] == [f"{name}_by", "breakdown", "group"]
    assert table.tests.column_names[:2] == [f"{name}_by", "breakdown"]


@on_every_server
def test_a_server_gives_the_same_table(source):
    with opened("clusters", source) as on_server, opened("clusters") as local:
        found, expected = (
            one.table(["y", "x > 40"], "side", tests=True, letters=0.05, reliability="nchs")
            for one in (on_server, local)
        )
    assert_rows(rows_of(found), rows_of(expected))
    assert_rows(found.tests.to_pylist(), expected.tests.to_pylist())
