"""Each table function gives what its method does."""

import dataclasses

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import PUBLIC, assert_rows, refused, rows_of

from sqlsurvey import Design, DesignError, QueryError, Survey, compile_sql, connect, run_sql

MARGINS = "CREATE TABLE margins AS FROM (VALUES ('awards', 'No', 2027), ('awards', 'Yes', 4167)) "
MARGINS += "t(variable, level, population);"
AWARDS = {"awards": {"No": 2027, "Yes": 4167}}
CALLS = {
    "count(s, by := stype)": lambda s: s.count(by="stype"),
    "mean(s, ['api00', 'meals'], df := 'inf')": lambda s: s.mean(
        ["api00", "meals"], df=float("inf")
    ),
    "quantile(s, 'api00', q := [1/4, 3/4])": lambda s: s.quantile("api00", q=[0.25, 0.75]),
    "ratio(s, api00, api99, where := 'meals > 9')": lambda s: s.ratio(
        "api00", "api99", where="meals > 9"
    ),
    "mean((SELECT api00 - api99 AS gain FROM s WHERE meals > 9), 'gain')": (
        lambda s: s.mean({"gain": "api00 - api99"}, where="meals > 9")
    ),
    "mean(s, 'api00', by := 'stype', compare := 'stype', to := 'E')": (
        lambda s: s.mean("api00", by="stype").compare("stype", to="E")
    ),
    "survey_table(s, {'Score': 'api00'}, groups := ['stype'])": (
        lambda s: s.table({"Score": "api00"}, groups=["stype"])
    ),
    "regress(s, 'api00 ~ meals', margins := 'meals', at := [0, 50])": (
        lambda s: s.regress("api00 ~ meals").margins("meals", [0, 50])
    ),
    "regress(s, 'api00 ~ meals', margins := true, margins_by := 'stype')": (
        lambda s: s.regress("api00 ~ meals").margins(by="stype")
    ),
    "mean(ntile(subset(s, 'meals > 9'), 'meals', 2, name := 'half'), 'api00', by := 'half')": (
        lambda s: s.subset("meals > 9").ntile("meals", 2, name="half").mean("api00", by="half")
    ),
    "regress(s, 'api00 ~ stype', test := 'stype')": lambda s: s.regress("api00 ~ stype").test(
        "stype"
    ),
    "independence(s, 'awards', 'stype')": lambda s: s.independence("awards", "stype"),
    "mean(rake(s, margins), 'api00')": lambda s: s.rake(AWARDS).mean("api00"),
    "total(trim_weights(calibrate(nonresponse(make_replicates(s, 'bootstrap', count := 9, "
    "seed := 1), 'meals < 90', by := 'stype'), (FROM margins), bounds := [0.5, 2]), "
    "upper := 50), 'api00')": (
        lambda s: (
            s.make_replicates("bootstrap", count=9, seed=1)
            .nonresponse("meals < 90", by="stype")
            .calibrate(AWARDS, bounds=(0.5, 2))
            .trim(upper=50)
            .total("api00")
        )
    ),
}


@pytest.fixture(scope="module")
def schools():
    return Survey(PUBLIC / "apistrat.csv", Design(weight="pw", strata="stype", population="fpc"))


@pytest.mark.parametrize("call", CALLS)
def test_a_function_is_its_method(schools, call):
    result = CALLS[call](schools)
    expected = [dataclasses.asdict(result)] if dataclasses.is_dataclass(result) else rows_of(result)
    assert_rows(run_sql(f"{MARGINS} FROM {call}", s=schools).to_pylist(), expected)


def test_a_survey_may_come_from_with_and_a_result_is_a_plain_table(schools):
    script = """
        WITH won AS (FROM s WHERE awards = 'Yes')
        SELECT sum(estimate) AS won, (SELECT rows FROM check_design(s)) AS rows
        FROM count(won, by := 'stype')
    """
    assert_rows(run_sql(script, s=schools).to_pylist(), [{"won": 3957.5699539185, "rows": 200}])


def test_changed_totals_are_met_afresh(schools):
    script = MARGINS + (
        "CREATE VIEW raked AS FROM rake(s, margins); UPDATE margins SET population = 10;"
        "SELECT count(*) FROM raked"
    )
    assert run_sql(script, s=schools)[0].to_pylist() == pytest.approx([20])


def test_a_new_method_needs_no_work_here(schools, monkeypatch):
    def doubled(self, variable: str, *, times: int = 2) -> "Estimates":  # noqa: F821
        """Estimate a multiple of a total."""
        return self.total(f"{times} * {variable}")

    monkeypatch.setattr(Survey, "doubled", doubled, raising=False)
    survey = Survey(pa.table({"y": [1, 2]}), Design(10))
    found = run_sql("SELECT estimate FROM doubled(s, y, times := 3)", s=survey)
    assert found[0].to_pylist() == [90]


@pytest.fixture
def people():
    rows = {"h": [1, 1, 2, 2], "age": [23, 35, 47, 59], "v1": [1] * 4, "v2": [3] * 4, "v3": [8] * 4}
    return Survey(pa.table(rows), Design(10, strata="h"))


def test_columns_that_a_view_leaves_out_or_replaces_stay_out(people, tmp_path):
    with connect(s=people) as database:
        database.execute("CREATE VIEW public AS SELECT v1, age // 10 AS age FROM s")
        rows = database.sql("FROM unweighted(trim_weights(public, upper := 20))").to_arrow()
        database.survey("public").write(tmp_path / "rows.parquet")
        with refused(DesignError, "needs h"):
            database.survey("public").write(tmp_path / "a.csv", design=tmp_path / "a.toml")
    expected = {"v1": [1] * 4, "age": [2, 3, 4, 5]}
    assert rows.to_pydict() == expected
    assert pq.read_table(tmp_path / "rows.parquet").to_pydict() == expected | {
        "final_weight": [10] * 4
    }


def test_a_pattern_matches_only_the_columns_of_a_view(people):
    script = "FROM mean(imputed((SELECT * EXCLUDE (v3) FROM s), {'v': 'v[0-9]'}), 'v')"
    assert_rows(run_sql(script, s=people).to_pylist(), [{"estimate": 2}])
    table = run_sql("FROM survey_table((SELECT v1, v2 FROM s), ['v[0-9]'])", s=people)
    assert table["variable"].to_pylist() == ["v1", "v2"]


def test_a_joined_column_does_not_take_the_place_of_an_earlier_one():
    joined = "FROM s LEFT JOIN (VALUES (1, 100)) l(h, age) ON s.h = l.h"
    people = Survey(pa.table({"h": [1, 1, 2, 2], "age": [23, 35, 47, 59]}), Design(10))
    found = run_sql(f"FROM mean(({joined}), 'age', by := 'h')", s=people)
    assert_rows(found.to_pylist(), [{"h": 1, "estimate": 29}, {"h": 2, "estimate": 53}])


def test_no_route_estimates_from_predictions(schools):
    scored = schools.regress("api00 ~ meals").predict("p")
    with refused(QueryError, "predictions"):
        compile_sql("SELECT avg(p), se(avg(p)) FROM s", s=scored)
    with refused(QueryError, "predictions"):
        run_sql("FROM mean((SELECT p AS fitted, meals AS p FROM s), 'fitted')", s=scored)


def test_the_number_of_a_stacked_copy_makes_no_domain():
    rows = pa.table({"copy": [1, 1, 2, 2, 3, 3], "y": [1, 2, 1, 4, 1, 9]})
    pooled = Survey(rows, Design(1)).imputed(stacked="copy")
    for script in (
        "SELECT sum(y) FROM s WHERE copy <= 2",
        "FROM total((FROM s WHERE copy <= 2), 'y')",
        "FROM total(s, 'y', by := 'copy')",
    ):
        with refused(QueryError, "copy numbers the imputations"):
            run_sql(script, s=pooled)
    assert_rows(rows_of(pooled.total("y", where="y > 1")), [{"estimate": 5}])


def test_a_function_keeps_the_order_of_a_views_columns(people):
    script = "SELECT avg(a), avg(b) FROM subset((SELECT v3, v1 + 1 AS AGE FROM s), 'true') t(a, b)"
    assert [column.to_pylist() for column in run_sql(script, s=people).columns] == [[8], [2]]


@pytest.mark.parametrize("option", ["tests", "smd"])
def test_a_table_refuses_the_figures_that_it_cannot_give(people, option):
    with refused(QueryError, f"lacks the figures of {option}"):
        run_sql(f"FROM survey_table(s, 'age', 'h', {option} := true)", s=people)
