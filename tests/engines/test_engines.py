"""Each server gives DuckDB's answers, and leaves the user's session as it was."""

import math
import random
from datetime import date
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from servers import on_every_engine, on_every_server
from support import assert_rows, only_row, refused, rows_of, survey_warnings

from sqlsurvey import (
    DataError,
    Design,
    DesignError,
    QueryError,
    Replicates,
    Source,
    Stage,
    Survey,
    run_sql,
    select,
)

Y, G = 'pay "net".`1`', "my group"


def awkward_table():
    """NULL groups, NaN, zero and missing weights, a lone cluster, and names that need quoting."""
    draw, rows = random.Random(5), []
    for h, clusters in (("a", 3), ("b", 4), ("c", 1)):
        for c in range(clusters):
            for _ in range(6):
                w = draw.choice([0.0, 3.0, 4.5, 7.0, 9.0, 11.0])
                rows.append(
                    {"h": h, "c": c, "clusters": 9, "people": 20, "pi": 0.2 + c / 10, "w": w}
                    | {Y: draw.choice([None, math.nan, *(draw.gauss(50, 9) for _ in range(8))])}
                    | {G: draw.choice(["it's", "b\\", None]), "k": draw.choice([1, 2, 3])}
                    | {"x": draw.randint(1, 9), "ok": draw.choice([True, True, False, None])}
                    | {f"r{n}": w * draw.uniform(0.5, 1.5) for n in (1, 2, 3)}
                )
    return pa.Table.from_pylist([*rows, rows[0] | {"w": None}])


TABLE = awkward_table()
PAIRS = pa.Table.from_pylist(
    [
        {"h": h, "cluster_a": a, "cluster_b": b, "probability": 0.009 * (2 + a) * (2 + b)}
        for h in "ab"
        for b in range(4)
        for a in range(b)
    ]
)
COUNTS = {1: 120, 2: 90, 3: 100}
REPLICATED = Design("w", replicates=Replicates(r"r\d", "jk1", multiplier="x / x"))


def first(**arguments):
    return Stage(strata="h", cluster="c", **arguments)


DESIGNS = {
    "clusters": lambda t: Survey(t, Design("w", stages=[first()], singleton="center")),
    "rows": lambda t: Survey(t, Design("w", strata="h", rate=0.1)),
    "two stages": lambda t: Survey(
        t, Design(stages=[first(population="clusters"), Stage(population="people")])
    ),
    "brewer": lambda t: Survey(
        t, Design("w", stages=[first(probability="pi", variance="brewer")], singleton="average")
    ),
    "poisson": lambda t: Survey(
        t, Design("w", stages=[Stage(probability="pi", variance="poisson")])
    ),
    "pairwise": lambda t: Survey(t, Design("w", stages=[first(probability="pi", joint=PAIRS)])),
    "calibrated": lambda t: DESIGNS["clusters"](t).calibrate({"k": COUNTS, "x": 1500}),
    "replicates": lambda t: Survey(t, REPLICATED),
    "raked replicates": lambda t: Survey(t, REPLICATED).rake(
        {"k": COUNTS, "ok IS NULL": {True: 70, False: 240}}
    ),
}
QUERY = r"""
    SELECT "my group", count(*), sum("pay ""net"".`1`") / sum(x), avg(x / 3.0) FILTER (k IN (1, 2)),
        avg("pay ""net"".`1`") AS mean, sum("my group" = 'it''s' OR "my group" = 'b\') AS named
    FROM survey WHERE x BETWEEN 2 AND 9 GROUP BY ROLLUP (1) HAVING count(*) > 1 ORDER BY mean DESC
"""
STATISTICS = {
    "query": lambda s: s.query(QUERY),
    "proportion": lambda s: s.proportion("k", by=G, where="ok"),
    "quantile": lambda s: s.quantile(Y, [0.3, 0.5], by=G),
}
FURTHER = {
    "shifted": lambda s: s.describe("x + 1e9", df=5),
    "ratio": lambda s: s.ratio(Y, "x", by="ok", listwise=True),
    "standardised": lambda s: s.mean("x > 4", interval="wilson", standardize=("k", COUNTS)),
    "assisted": lambda s: s.assisted_total(Y, "x", 1500, model="regression", population=310),
    "contrast": lambda s: s.mean(Y, by="k").contrast([1, 0, -1]),
    "covariance": lambda s: s.total([Y, "x"]).covariance(),
    "independence": lambda s: list(vars(s.independence("k", "x > 4")).values()),
    "icc": lambda s: s.icc(Y),
    "check": lambda s: [v for v in vars(s.check()).values() if isinstance(v, int | float)],
}


def assert_alike(source, design, calls):
    found = []
    for table in (TABLE, source(TABLE)):
        with survey_warnings() as said, DESIGNS[design](table) as survey:
            found.append(([call(survey) for call in calls], said))
    (expected, warned), (results, said) = found
    assert said == warned
    for ours, theirs in zip(results, expected, strict=True):
        if hasattr(ours, "to_arrow"):
            assert any(row["se"] for row in rows_of(theirs))
            assert_rows(rows_of(ours), rows_of(theirs), rel=1e-9)
        else:
            np.testing.assert_allclose(ours, theirs, rtol=1e-9)


@on_every_server
@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_agrees(source, design, request):
    calls, engine = list(STATISTICS.values()), request.node.callspec.params["source"]
    if engine != "postgres":  # A call takes seconds, so the two kinds of Spark take turns.
        calls = [calls[(list(DESIGNS).index(design) + (engine == "connect")) % len(calls)]]
    assert_alike(source, design, calls)


@on_every_server
@pytest.mark.parametrize("call", FURTHER)
def test_every_other_statistic_agrees(source, call):
    assert_alike(source, "clusters", [FURTHER[call]])


@on_every_server
def test_replicates_quantiles_agree(source):
    assert_alike(source, "replicates", [lambda s: s.quantile("x + k / 7", interval="replicate")])


@on_every_engine
def test_a_total_worked_by_hand(source):
    # The clusters' totals are 6, 20 and 4, whose squares about their mean add up to 152.
    table = {"c": [1, 1, 2, 3, 3], "w": [2, 2, 4, 1, 0], "y": [1, 2, 5, 4, math.nan]}
    row = only_row(Survey(source(pa.table(table)), Design("w", cluster="c")).total("y"))
    assert (row["estimate"], row["se"], row["n"]) == pytest.approx((30, (1.5 * 152) ** 0.5, 4))


@on_every_engine
def test_a_group_with_no_type_keeps_its_variance(source):
    # The rows' 6, 20 and 4 have squares about their mean that add up to 152.
    survey = Survey(source(pa.table({"y": [6, 20, 4], "g": pa.nulls(3)})), Design(1))
    assert only_row(survey.total("y", by="g"))["se"] == pytest.approx((1.5 * 152) ** 0.5)


@on_every_engine
def test_the_floor_of_a_double_is_a_double(source):
    # Three tenths are more than 0.3 as doubles, but not as decimals.
    survey = Survey(source(pa.table({"y": [3.5, 1e300, 1.5]})), Design(1))
    row = only_row(survey.query("SELECT sum(floor(y) * 0.1 > 0.3) FROM survey"))
    assert row["estimate"] == 2


@on_every_engine
def test_faults_are_named(source):
    rows = source(pa.table({"w": [1, -2, 3], "v": [1, 1, 1], "t": ["1", "no", "2"]}))
    with refused(DesignError, "negative", "-2"):
        Survey(rows, Design("w")).count()
    survey = Survey(rows, Design("v"))
    with refused(DataError, "'no'"):
        survey.mean("t")
    with refused(QueryError, "ww", "Did you mean"):
        survey.mean("ww + 1")
    for text in ("sum(w)", "random()", "(SELECT 1)", "lag(w) OVER (ORDER BY w)", "w) + (w"):
        with refused(QueryError, text):
            survey.mean(text)


@on_every_engine
def test_adjusted_weights_are_written_in_order(source, tmp_path):
    (totals := tmp_path / "totals.csv").write_text("k,population\n1,8\n2,30\n")
    rows = source(pa.table({"k": [2, 1, 2, 1], "w": [1, 1, 2, 3]}))
    Survey(rows, Design("w")).poststratify("k", totals).write(tmp_path / "rows.parquet")
    written = pq.read_table(tmp_path / "rows.parquet")
    assert written["final_weight"].to_pylist() == pytest.approx([10, 2, 20, 6])


def test_the_session_is_left_as_it_was(spark):
    frame = spark.createDataFrame(TABLE.slice(0, 42)).cache()
    frame.count()

    def state():
        # Only a classic session shows its stored blocks.
        kept = "_jsc" in vars(spark) and spark._jsc.getPersistentRDDs().size()
        return spark.conf.getAll, spark.catalog.listTables(), kept, frame.storageLevel

    before, survey = state(), Survey(frame, Design("w", strata="h", cluster="c"))
    assert len(survey.mean("x")) == 1
    with refused(DataError, "DIVIDE_BY_ZERO"):
        survey.mean("x / (k - 1)")
    with refused(DesignError, "varies"):
        Survey(frame, Design("w", population="people * x")).count()
    assert state() == before


def test_what_the_engines_read_differently_is_refused(spark):
    table = {"f": pa.array([0.1], "float32"), "i": [1], "t": ["1.5"], "d": [date(2020, 1, 1)]}
    table |= {"wide": pa.array([Decimal("1.1234567891")], pa.decimal128(38, 10)), "${x}": [1]}
    survey = Survey(frame := spark.createDataFrame(pa.table(table)), Design(1))
    with refused(DataError, "${x}", "Rename"):
        survey.mean("${x}")
    for part in (
        *("f = 0.1", "i // 2", "ln(i - 1)", "CAST(i / 2 AS INTEGER)", "i ^ 0.5", "t = 1", "d - d"),
        *("wide * wide", "wide + 0.00000000001", "CASE WHEN i = 1 THEN f ELSE 0.1 END"),
    ):
        with refused(QueryError, "differently"):
            survey.query(f"SELECT avg({part}) FROM survey")
    with refused(QueryError, "Spark"):
        select(frame, "srs", n=1, seed=1)
    with refused(QueryError, "memory_limit"):
        Survey(frame, Design(1), memory_limit="1GB")


@on_every_engine
def test_labels_and_missing_codes(source):
    rows = {"w": [1, 2, 4, 8], "k": [1, 2, 9, 2], "x": [0.5, 99.9, 0.5, 7.0], "t": [*"1212"]}
    labels = {"k": {1: "Don't", 2: "Yes"}, "x": {0.5: "Half"}, "t": {1: "One"}}
    missing = {"k": [9], "x": [99.9]}
    survey = Survey(Source(source(pa.table(rows)), labels=labels, missing=missing), Design("w"))

    def counts(by):
        return {row["by"]: row["estimate"] for row in rows_of(survey.count(by={"by": by}))}

    assert counts("k") == {"Don't": 1, "Yes": 10, None: 4}
    assert counts("x") == {"Half": 5, "7": 8, None: 2}
    assert counts("coalesce(k, 0)") == {"0": 4, "Don't": 1, "Yes": 10}
    assert counts("k = 'Yes' OR t = 'One'") == {True: 15}
    assert only_row(survey.query("SELECT count(*) FROM survey WHERE k = 'Yes'"))["estimate"] == 10


@pytest.mark.parametrize(
    ("where", "ids"), [("id % 2 = 1", range(1, 50, 2)), ("id >= 33", range(33, 50))]
)
def test_a_subset_keeps_its_rows_across_batches(where, ids, monkeypatch):
    monkeypatch.setattr("sqlsurvey.engines.duckdb._BATCH_ROWS", 8)
    subset = Survey(pa.table({"id": range(50)}), Design(1)).subset(where)
    assert run_sql("SELECT id FROM s", s=subset)["id"].to_pylist() == list(ids)
