"""The Gini coefficient, poverty and share ratios, against their formulas worked in NumPy."""

import inequality_oracle as formulas
import numpy as np
import pyarrow as pa
import pytest
from score_oracle import ScoreOracle, combined
from score_samples import DESIGNS, MAIN_DESIGNS, TABLE, opened, oracle_for
from servers import on_every_server
from support import assert_rows, only_row, refused, rows_of, survey_of

from sqlsurvey import DataError, QueryError, compile_sql, run_sql
from sqlsurvey.cli import main

pytestmark = [pytest.mark.exhaustive, pytest.mark.filterwarnings("ignore::sqlsurvey.SurveyWarning")]

MEASURES = ["gini", "poverty", "share_ratio"]


def classes_of_k(oracle):
    return [oracle.having(k=k) for k in (1, 2, 3)]


def heading(result):
    return " ".join(str(result).split())


def assert_every_measure(survey, oracle):
    result = survey.query(
        "SELECT gini(y), share_ratio(y), poverty(y, within := k) FROM survey WHERE keep GROUP BY g"
    )
    expected = []
    for rows in (oracle.having(g=g, keep=True) for g in "uv"):
        measures = {
            "gini": formulas.gini(oracle, "y", rows),
            "share_ratio": formulas.share_ratio(oracle, "y", rows),
            "poverty": formulas.poverty(oracle, "y", rows, within=classes_of_k(oracle)),
        }
        expected += [
            {"statistic": name, "deff": None} | oracle.counted(one)
            for name, one in measures.items()
        ]
    assert_rows(rows_of(result), expected, rel=1e-7)


@pytest.mark.parametrize("kind", DESIGNS)
def test_every_measure_under_every_design(kind):
    with opened(kind) as survey:
        assert_every_measure(survey, oracle_for(kind))


@on_every_server
def test_every_measure_on_a_server(source):
    with opened("clusters", source) as survey:
        assert_every_measure(survey, oracle_for("clusters"))


@pytest.mark.parametrize("kind", [*MAIN_DESIGNS, "singleton average"])
def test_the_lines_error_comes_from_strata_outside_the_domain_too(kind):
    oracle = oracle_for(kind)
    with opened(kind) as survey:
        found = only_row(survey.poverty("y", where="h = 'c'"))
    rate = formulas.poverty(oracle, "y", oracle.having(h="c"))
    rate.inside = oracle.valid("y")
    assert_rows([found], [oracle.row(rate)], rel=1e-7)


@pytest.mark.parametrize(
    "arguments", [{"alpha": 1}, {"alpha": 2.5, "share": 0.8}, {"line": 20}, {"line": "x / 2"}]
)
def test_the_arguments_of_poverty_with_negative_incomes(arguments):
    oracle = oracle_for("clusters")
    with opened("clusters") as survey:
        found = only_row(survey.poverty("y - 8", where="g = 'u'", **arguments))
    if arguments.get("line") == "x / 2":
        arguments = {"line": oracle.numbers("x") / 2}
    expected = formulas.poverty(oracle, oracle.numbers("y") - 8, oracle.having(g="u"), **arguments)
    assert_rows([found], [oracle.counted(expected)])


@pytest.mark.parametrize(("name", "kind"), [("gini", "clusters"), ("share_ratio", "replicates")])
def test_contrasts_and_covariances_of_tied_incomes(name, kind):
    oracle = oracle_for(kind)
    y = np.floor(oracle.numbers("y") / 3)
    parts = [getattr(formulas, name)(oracle, y, oracle.having(g=g)) for g in "uv"]
    with opened(kind) as survey:
        result = getattr(survey, name)("floor(y / 3)", by="g")
        assert result.covariance() == pytest.approx(oracle.matrix(parts), rel=1e-7)
        gap = rows_of(result.contrast([1, -1]))
    assert_rows(gap, [oracle.row(combined(np.subtract, *parts))], rel=1e-7)


def test_a_line_on_a_heaped_median_has_no_error():
    oracle = oracle_for("rows")
    y = np.floor(oracle.numbers("y") / 3)
    with opened("rows") as survey:
        [heaped] = rows_of(survey.poverty("floor(y / 3)"))
        [fixed] = rows_of(survey.poverty("floor(y / 3)", line=4))
    rate = formulas.poverty(oracle, y).function(oracle.weight)
    assert_rows([heaped], [{"estimate": rate, "se": None, "ci_low": None}])
    assert "give line" in heaped["note"]
    assert_rows([fixed], [oracle.counted(formulas.poverty(oracle, y, line=4))], rel=1e-7)


def test_filters_and_subtotals_leave_the_line_alone():
    kind = "raked clusters"
    oracle = oracle_for(kind)
    sql = """
        SELECT 100 * poverty(y, alpha := 1, within := 'k') FILTER (score < 650),
            gini(y) FILTER (score < 650) / share_ratio(y, q := 0.1)
        FROM survey GROUP BY ROLLUP (g)
    """
    with opened(kind) as survey:
        result = survey.query(sql)
    expected = []
    for rows in (oracle.having(g="u"), oracle.having(g="v"), True):
        some = rows & (oracle.numbers("score") < 650)
        gap = formulas.poverty(oracle, "y", some, alpha=1, within=classes_of_k(oracle))
        parts = formulas.gini(oracle, "y", some), formulas.share_ratio(oracle, "y", rows, 0.1)
        expected += [combined(lambda x: 100 * x, gap), combined(np.divide, *parts)]
    assert_rows(rows_of(result), list(map(oracle.counted, expected)), rel=1e-7)
    assert "60% of the median of y within k" in heading(result)


def test_groups_may_be_derived_and_missing_and_the_heading_names_their_lines():
    oracle = oracle_for("clusters")
    groups = [oracle.having(k=1), oracle.having(k=2)]
    with opened("clusters") as survey:
        named = survey.with_columns({"zone": "CASE k WHEN 1 THEN 'north' WHEN 2 THEN 'south' END"})
        result = named.poverty("y", within="zone", where="keep AND k > 1")
    rows = oracle.having(keep=True) & (oracle.numbers("k") > 1)
    expected = formulas.poverty(oracle, "y", rows, within=groups)
    assert_rows(rows_of(result), [oracle.counted(expected)])
    south = oracle.valid("y", rows=groups[1])
    line = 0.6 * oracle.value_at(oracle.numbers("y"), 0.5, south, oracle.weight)
    assert f"within zone: {line:.6g} for south" in heading(result)
    assert "north" not in heading(result)


def test_listwise_takes_the_median_of_the_complete_rows():
    oracle = oracle_for("clusters")
    with opened("clusters") as survey:
        found = [
            survey.poverty(["y", "x"], listwise=True),
            survey.query("SELECT poverty(y), avg(x) FROM survey", listwise=True),
        ]
    expected = oracle.counted(formulas.poverty(oracle, "y", within=[oracle.valid("x")]))
    assert_rows([rows_of(result)[0] for result in found], [expected] * 2)


@pytest.mark.parametrize("name", MEASURES)
def test_imputations_are_pooled_by_rubins_rules(name):
    oracle = oracle_for("clusters")
    copies = {"y1": oracle.numbers("y"), "y2": oracle.numbers("y") + oracle.numbers("k")}
    with opened("clusters") as survey:
        imputed = survey.with_columns({"y2": "y + k"}).imputed({"income": ["y", "y2"]})
        found = rows_of(getattr(imputed, name)("income", where="keep"))
    rows = oracle.having(keep=True)
    each = [oracle.row(getattr(formulas, name)(oracle, y, rows)) for y in copies.values()]
    values, errors = np.array([[row["estimate"], row["se"]] for row in each]).T
    se = np.sqrt(np.mean(errors**2) + 1.5 * np.var(values, ddof=1))
    assert_rows(found, [{"estimate": values.mean(), "se": se}])


def test_a_made_jackknife_gives_the_linearised_errors():
    with opened("clusters") as survey:
        assert_every_measure(survey.make_replicates("jkn"), oracle_for("clusters"))


def test_adjusted_weights_give_the_estimates():
    weights, responded = np.array(TABLE["w"]), np.array(TABLE["k"]) < 3
    adjusted = weights * responded * weights.sum() / (weights @ responded)
    oracle = ScoreOracle(TABLE | {"w": list(adjusted)}, *DESIGNS["clusters"])
    with opened("clusters") as survey:
        respondents = survey.nonresponse("k < 3")
        found = [only_row(getattr(respondents, name)("y"))["estimate"] for name in MEASURES]
    expected = [getattr(formulas, name)(oracle, "y").function(adjusted) for name in MEASURES]
    assert found == pytest.approx(expected)


def test_scripts_give_the_errors_and_compiling_is_refused(tmp_path):
    oracle = oracle_for("clusters")
    with opened("clusters") as survey:
        sql = "SELECT se(poverty(y, share := 0.5)), se(gini(y)) FROM s WHERE g = 'u'"
        [found] = run_sql(sql, s=survey).to_pylist()
    rows = oracle.having(g="u")
    expected = formulas.poverty(oracle, "y", rows, share=0.5), formulas.gini(oracle, "y", rows)
    assert list(found.values()) == pytest.approx([oracle.row(one)["se"] for one in expected])
    (path := tmp_path / "incomes.csv").write_text("y,w\n1,2\n3,2\n")
    for name in MEASURES:
        with refused(QueryError, f"{name} takes several passes", "run_sql"):
            compile_sql(f"SELECT {name}(y) FROM survey('{path}', weight := 'w')")


def test_a_table_has_each_measure_and_shows_poverty_as_a_percent():
    oracle = oracle_for("clusters")
    columns = dict(zip(MEASURES, ["x", "y", "score"], strict=True))
    with opened("clusters") as survey:
        chosen = {y: name for name, y in columns.items()}
        table = survey.table(list(chosen), groups="g", statistic=chosen, tests=True)
        with refused(QueryError, "gini can't be standardised"):
            survey.table("y", statistic="gini", standardize=("g", {"u": 1, "v": 1}))
    for name, y in columns.items():
        domains = True, oracle.having(g="u"), oracle.having(g="v")
        expected = [oracle.counted(getattr(formulas, name)(oracle, y, rows)) for rows in domains]
        assert_rows([row for row in rows_of(table) if row["statistic"] == name], expected)
    rate = oracle.row(formulas.poverty(oracle, "y"))["estimate"]
    assert f"y, % in poverty {100 * rate:.1f}" in heading(table)


@pytest.mark.parametrize(
    ("name", "arguments", "incomes", "estimate", "note"),
    [
        ("gini", {}, [0, 0, 0], None, "the total is not positive"),
        ("gini", {}, [-1, 0, 4], 10 / 9, ""),
        ("gini", {}, [7, None, None], 0, "one row"),
        ("poverty", {"line": 5}, [4, 5, 6], 1 / 3, ""),
        ("poverty", {}, [7, None, None], 0, "one row"),
        ("poverty", {"alpha": 1}, [-1, 0, 4], None, "the line is not positive"),
        ("share_ratio", {}, [0, 1, 2, 3, 4], None, "the bottom is not positive"),
        ("share_ratio", {}, [-1, 1, 2, 3, 4], None, "the bottom is not positive"),
        ("share_ratio", {"q": 0.5}, [-0.3, 0.1, 0.2, 3, 4, 5], None, "the bottom is not positive"),
        ("share_ratio", {"ties": "below"}, [-1, 1, 2, 3, 4], None, "the bottom is not positive"),
        ("share_ratio", {}, [1, 2, 4, 4, 4], 4, ""),
        ("share_ratio", {"ties": "below"}, [1, 2, 4, 4, 4], None, "no value lies above"),
        *((name, {}, [None, None], None, "no valid rows") for name in MEASURES),
    ],
)
def test_what_the_incomes_leave_undefined_has_a_note(name, arguments, incomes, estimate, note):
    table = {"y": pa.array(incomes, pa.float64()), "w": [2] * len(incomes)}
    with survey_of(table, weight="w") as survey:
        row = only_row(getattr(survey, name)("y", **arguments))
    assert_rows([row], [{"estimate": estimate}])
    assert note in row["note"] if note else row["note"] is None


@pytest.mark.parametrize("scale", [1e-6, 1, 1e5])
def test_no_error_depends_on_the_weights_scale(scale):
    """The numbers are from R survey 4.5."""
    incomes = [4, 7, 9, 11, 13, 15, 17, 18, 20, 22, 23, 25, 28, 31, 35, 40, 46, 55, 70, 120]
    survey = survey_of({"y": incomes, "w": np.tile([1, 2, 3, 1.5], 5) * scale}, weight="w")
    expected = [
        {"estimate": 0.22666666666667, "se": 0.10599561893227},
        {"estimate": 8.8780487804878, "se": 2.6738470143658},
    ]
    assert_rows(rows_of(survey.query("SELECT poverty(y), share_ratio(y) FROM survey")), expected)


def test_each_group_with_its_own_line_may_have_its_own_currency():
    oracle = oracle_for("clusters")
    with opened("clusters") as survey:
        found = rows_of(survey.poverty("y * power(1000, k)", within="k"))
    assert_rows(found, [oracle.counted(formulas.poverty(oracle, "y", within=classes_of_k(oracle)))])


@pytest.mark.parametrize("median", [0, -10])
def test_a_line_of_0_or_less_has_no_score(median):
    survey = survey_of({"y": [-50, -20, median, median, median, 30, 80]}, weight=100)
    rate = 2 / 7 if median == 0 else 5 / 7
    expected = {"estimate": rate, "se": np.sqrt(rate * (1 - rate) / 6)}
    assert_rows(rows_of(survey.poverty("y")), [expected])


@pytest.mark.parametrize("stored", [pa.float64(), pa.float32()])
@pytest.mark.parametrize("line", [None, 614.79, "0.6 * 1024.65e0", "0.6 * m", "t"])
def test_an_income_within_rounding_of_the_line_is_on_it(stored, line):
    columns = {"y": [614.78, 614.79, 1024.65, 2000, 3000], "m": [1024.65] * 5}
    table = {name: pa.array(values, stored) for name, values in columns.items()}
    survey = survey_of(table | {"t": [614.7900000000001] * 5}, weight=100)
    assert_rows(rows_of(survey.poverty("y", line=line)), [{"estimate": 0.2}])


def test_only_single_precision_widens_the_line():
    table = {"y": [614.81, 614.80999, 700], "t": pa.array([614.81] * 3, pa.float32())}
    survey = survey_of(table, weight=100)
    assert_rows(rows_of(survey.poverty("y", line=614.81)), [{"estimate": 1 / 3}])
    assert_rows(rows_of(survey.poverty("y", line="t")), [{"estimate": 0}])


def test_exactly_the_share_q_of_heaped_incomes_counts(tmp_path, capsys):
    incomes = [10] * 7 + [20] * 8 + [30] * 3 + [40] * 2
    (path := tmp_path / "heaped.csv").write_text("y\n" + "\n".join(map(str, incomes)))
    survey = survey_of({"y": incomes}, weight=1)
    split, below = (30 + 30 + 40 + 40) / (4 * 10), (40 + 40) / (7 * 10)
    sql = "SELECT share_ratio(y), share_ratio(y, 0.2, ties := 'below') FROM survey"
    assert_rows(rows_of(survey.query(sql)), [{"estimate": split}, {"estimate": below}])
    assert main(["share-ratio", str(path), "y", "--weight", "1", "--ties", "below"]) == 0
    assert f"{below:.2f}" in capsys.readouterr().out


@pytest.mark.parametrize("kind", ["clusters", "replicates"])
def test_eurostats_ties_change_the_estimate_and_not_the_scores(kind):
    oracle = oracle_for(kind)
    y = np.ceil(oracle.numbers("y") / 3)
    with opened(kind) as survey:
        found = rows_of(survey.share_ratio("ceil(y / 3)", ties="below"))
    assert_rows(found, [oracle.counted(formulas.share_ratio(oracle, y, ties="below"))])


def test_limits_hold_the_true_figures_over_repeated_samples():
    random, samples, size = np.random.default_rng(5), 600, 400
    smooth = random.lognormal(10, 0.6, 200_000) * (random.random(200_000) > 0.03)
    heaped = np.round(smooth, -4) + 5_000
    drawn = random.integers(len(smooth), size=samples * size)
    table = {"smooth": smooth[drawn], "heaped": heaped[drawn], "s": np.arange(len(drawn)) // size}
    survey = survey_of(table, weight=500, strata="s")
    fifths = np.sort(heaped).reshape(5, -1).sum(axis=1)
    for result, truth in [
        (survey.poverty("smooth", by="s", within="s"), np.mean(smooth < 0.6 * np.median(smooth))),
        (survey.share_ratio("heaped", by="s"), fifths[-1] / fifths[0]),
    ]:
        assert (
            0.925 < np.mean([r["ci_low"] <= truth <= r["ci_high"] for r in rows_of(result)]) < 0.98
        )


def test_bad_arguments_are_refused():
    with survey_of({"y": [1, 2, np.inf], "k": [1, 1, 2]}, weight=1) as survey:
        for arguments, phrase in [
            ({"line": 5, "within": "k"}, "within"),
            ({"line": 5, "share": 0.5}, "share"),
            ({"line": np.nan}, "a number or a column"),
            ({"alpha": 0.5}, "alpha"),
            ({"share": 0}, "share"),
        ]:
            with refused(QueryError, phrase):
                survey.poverty("y", **arguments)
        with refused(QueryError, "q takes"):
            survey.share_ratio("y", 0.8)
        with refused(QueryError, "ties must be one of 'split', 'below'"):
            survey.query("SELECT share_ratio(y, ties := 'above') FROM survey")
        with refused(QueryError, "Write gini(x)"):
            survey.query("SELECT gini(y, k) FROM survey")
        with refused(DataError, "infinite", "Make them NULL"):
            survey.poverty("y", where="k = 1")
