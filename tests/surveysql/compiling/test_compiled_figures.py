"""Compiled SQL gives the figures of `run_sql`, on every kind of design."""

import math

import duckdb
import pyarrow as pa
import pytest
from agreeing import agree, compiled_rows, every_figure
from scipy.special import stdtr, stdtrit
from support import MADE, PUBLIC, refused

from sqlsurvey import Design, QueryError, Replicates, Stage, Survey, compile_sql

pytestmark = pytest.mark.exhaustive


TWO_STAGES = [Stage(cluster="dnum", population="fpc1"), Stage(cluster="snum", population="fpc2")]
CHANCE = "CASE WHEN dnum % 3 = 0 THEN 0.3 ELSE 0.05 END"
SCHOOLS = {
    "rows": ("apistrat", Design(weight="pw", strata="stype", population="fpc")),
    "clusters": ("apiclus2", Design(weight="pw", cluster="dnum")),
    "two stages, with no weight": ("apiclus2", Design(stages=TWO_STAGES)),
    "brewer": (
        "apiclus2",
        Design(stages=[Stage(cluster="dnum", probability=CHANCE, variance="brewer")]),
    ),
    "poisson": ("apistrat", Design(stages=[Stage(probability="1 / pw", variance="poisson")])),
    "replicates": ("apiclus1_jk1", Design(weight="w", replicates=Replicates(r"rep\d+", "jk1"))),
}


def schools(kind="rows"):
    name, design = SCHOOLS[kind]
    return Survey(PUBLIC / f"{name}.csv", design)


@pytest.mark.parametrize("kind", SCHOOLS)
def test_every_figure_on_each_design(kind):
    figures = every_figure("avg(api00)", "sum(enroll)", "sum(api00) / sum(meals)")
    rows = agree(f"SELECT awards, {figures} FROM s WHERE meals > 9 GROUP BY 1", s=schools(kind))
    assert [row["se_0"] > 0 for row in rows] == [True, True]


@pytest.mark.parametrize("kind", ["clusters", "replicates"])
def test_moments_and_their_own_scales(kind):
    estimates = "stddev(api00 + 1e9)", "corr(api00, meals)", "geomean(enroll)", "var_pop(7)"
    figures = every_figure(*estimates, figures=("se", "ci_low", "deff"))
    agree(f"SELECT awards, {figures} FROM s GROUP BY ROLLUP (awards)", s=schools(kind))


@pytest.mark.parametrize(
    ("kind", "estimate"),
    [
        ("rows", "sum(api00 + 1e15)"),
        ("clusters", "2 * avg(api00 - 1e12) FILTER (meals > 9)"),
        ("two stages, with no weight", "geomean(api00 + 1e12)"),
        ("replicates", "avg(api00 + CASE WHEN awards = 'No' THEN 1e15 ELSE 0 END)"),
    ],
)
def test_a_level_that_dwarfs_the_spread_stops_the_query(kind, estimate):
    with pytest.raises(duckdb.Error, match=r"api00.*beside their spread.*Subtract"):
        compiled_rows(f"SELECT se({estimate}) FROM s GROUP BY awards", s=schools(kind))


def test_large_values_that_keep_their_digits_go_through():
    constant = "CASE WHEN meals > 50 THEN 0.1e0 + 0.2e0 ELSE 0.3e0 END"
    [row] = compiled_rows(
        f"""SELECT se(avg(api00)) AS plain, se(avg(api00 + 1e10)) AS large,
            se(avg((api00 + 1e15) - 1e15)) AS advised, se(avg({constant})) AS constant FROM s""",
        s=schools(),
    )
    assert [row["large"], row["advised"]] == pytest.approx([row["plain"]] * 2, rel=1e-7)
    assert row["constant"] == 0


def test_an_empty_subpopulation_still_has_its_whole():
    figures = every_figure("avg(api00)", "count(*)", figures=("se", "n"))
    for groups in ("", "GROUP BY ROLLUP (awards)"):
        assert len(agree(f"SELECT {figures} FROM s WHERE meals < 0 {groups}", s=schools())) == 1


def test_the_clauses_around_the_estimates():
    rows = agree(
        """CREATE VIEW poor AS SELECT *, api00 - api99 AS growth FROM s WHERE meals > 20;
        WITH found AS (
            SELECT stype, awards, grouping(awards, stype) AS mask, avg(growth) AS growth,
                ci_high(avg(growth), 0.9) AS high, rank() OVER (ORDER BY count(*) DESC) AS place
            FROM poor GROUP BY CUBE (stype, awards) HAVING cv(avg(growth)) < 0.3
            ORDER BY stype DESC NULLS FIRST LIMIT 7
        )
        SELECT *, (SELECT round(avg(api00)) FROM s) AS everyone FROM found ORDER BY place""",
        s=schools(),
    )
    assert len(rows) == 7


def test_three_stages_agree_with_r():
    stages = [
        Stage(strata="region", cluster="district", population="districts"),
        Stage(strata="sector", cluster="school", population="schools"),
        Stage(strata="grade", population="pupils"),
    ]
    pupils = Survey(MADE / "three_stage.csv", Design(weight="w", stages=stages))
    [row] = agree("SELECT se(avg(score)) AS se FROM s WHERE books > 7", s=pupils)
    assert row["se"] == pytest.approx(14.295762075077, rel=1e-10)


@pytest.mark.parametrize("df", [0.7, 2, 7.5, 1e7, math.inf])
def test_students_t_without_python(df):
    connection = duckdb.connect()
    connection.execute("CREATE TABLE t AS SELECT 0 AS y, 1 AS r1, 1 AS r2 UNION ALL SELECT 1, 2, 1")
    plan = Replicates(["r1", "r2"], "custom", scale=1, df=df)
    survey = Survey("t", Design(weight=1, replicates=plan), connection=connection)
    levels, distances = (0.01, 0.95, 0.999999), (0, 1e-6, 2, 30)
    calls = [f"moe(sum(y), {level})" for level in levels]
    calls += [f"p_value(sum(y), {1 - t})" for t in distances]
    [row] = compiled_rows(f"SELECT {', '.join(calls)} FROM s", connection, s=survey)
    expected = [-stdtrit(df, (1 - level) / 2) for level in levels]
    expected += [2 * stdtr(df, -t) for t in distances]
    assert list(row.values()) == pytest.approx(expected, rel=1e-9, abs=0)


def test_what_python_must_do_is_refused():
    survey, mean = schools(), "SELECT avg(api00) FROM s"
    with refused(QueryError, "quantile", "run_sql"):
        compile_sql("SELECT 2 * median(api00) FROM s", s=survey)
    with refused(QueryError, "adjusted weights"):
        compile_sql(mean, s=survey.poststratify("awards", {"No": 2000, "Yes": 4194}))
    with refused(QueryError, "only Python", "Parquet"):
        compile_sql(mean, s=Survey(pa.table({"api00": [1, 2]}), Design(weight=1)))
    stage = Stage(cluster="id", probability="p", joint=PUBLIC / "election_joint.csv")
    with refused(QueryError, "joint", "brewer"):
        election = Survey(PUBLIC / "election_pps.csv", Design(stages=[stage]))
        compile_sql("SELECT sum(Bush) FROM s", s=election)
    with refused(QueryError, "grouping sets"):
        compile_sql("SELECT n(sum(count(*)) OVER ()) FROM s GROUP BY ROLLUP (stype)", s=survey)


@pytest.mark.parametrize("kind", SCHOOLS)
def test_shares_and_other_windows(kind):
    figures = every_figure(
        "100 * sum(enroll) / sum(sum(enroll)) OVER (PARTITION BY awards)",
        "sum(count(*)) OVER (ORDER BY stype, awards) / sum(count(*)) OVER ()",
        "avg(api00) - lag(avg(api00)) OVER (PARTITION BY awards ORDER BY stype)",
        "avg(meals)",
        figures=("se", "ci_low", "n", "weighted_n", "deff"),
    )
    script = f"SELECT {figures} FROM s WHERE meals > 9 GROUP BY stype, awards"
    assert len(agree(script, s=schools(kind))) == 6


@pytest.mark.parametrize("kind", ["rows", "clusters", "replicates"])
@pytest.mark.parametrize(
    "groups",
    ["ROLLUP (stype)", "stype HAVING stype <> 'H'", "stype, awards HAVING n(count(*)) > 15"],
)
def test_a_window_sees_subtotals_and_only_the_groups_that_having_keeps(kind, groups):
    share = "sum(api00) / sum(sum(api00)) OVER ()"
    assert agree(f"SELECT {share} AS share, se(share) FROM s GROUP BY {groups}", s=schools(kind))


@pytest.mark.parametrize("singleton", ["center", "average"])
def test_a_share_stops_where_it_needs_a_rule_for_singletons(singleton):
    def survey(strata, rule):
        design = Design(weight="pw", strata=strata, cluster="dnum", singleton=rule)
        return Survey(PUBLIC / "apiclus2.csv", design)

    script = "SELECT se(sum(api00) / sum(sum(api00)) OVER ()) FROM s GROUP BY stype"
    assert len(agree(script, s=survey("dnum % 2", singleton))) == 3
    assert len(agree(script, s=survey("dnum % 23", "zero"))) == 3
    with refused(duckdb.InvalidInputException, "one sampled unit", "window"):
        compiled_rows(script, s=survey("dnum % 23", singleton))
