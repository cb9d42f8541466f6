"""`with_columns` makes a name usable wherever a column is."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from score_oracle import ScoreOracle, combined
from score_samples import DESIGNS, MAIN_DESIGNS, TABLE, opened, oracle_for
from servers import on_every_engine
from support import assert_rows, only_row, refused, rows_of, survey_of

from sqlsurvey import Design, QueryError, Survey

DEFINITIONS = {"gain": "y - x", "high": "k >= 2", "twice": "2 * gain", "kept": "keep AND high"}


def gain(oracle):
    return oracle.numbers("y") - oracle.numbers("x")


@pytest.mark.parametrize("kind", [*MAIN_DESIGNS, "raked clusters"])
def test_in_variables_groups_and_later_definitions(kind):
    oracle = oracle_for(kind)
    with opened(kind) as survey:
        result = survey.with_columns(DEFINITIONS).mean(["gain", "twice + 1"], by="high")
    expected = [
        {"high": high, "variable": name}
        | oracle.counted(oracle.mean(values, (oracle.numbers("k") >= 2) == high))
        for high in (False, True)
        for name, values in {"gain": gain(oracle), "twice + 1": 2 * gain(oracle) + 1}.items()
    ]
    assert_rows(rows_of(result), expected, rel=1e-7)


def test_in_where_survey_sql_and_contrasts():
    oracle = oracle_for("clusters")
    high = oracle.numbers("k") >= 2
    kept = oracle.having(keep=True) & high
    sql = "SELECT high, sum(twice) / count(gain) FROM survey WHERE kept GROUP BY high"
    with opened("clusters") as survey:
        derived = survey.with_columns(DEFINITIONS)
        spread, query = derived.std("gain", where="kept"), derived.query(sql)
        gap = derived.mean("gain", by="high").contrast({"gap": {True: 1, False: -1}})
    assert_rows(rows_of(spread), [oracle.counted(oracle.std(gain(oracle), kept), "log")])
    assert_rows(rows_of(query), [{"high": True} | oracle.row(oracle.mean(2 * gain(oracle), kept))])
    means = (oracle.mean(gain(oracle), rows) for rows in (high, ~high))
    assert_rows(rows_of(gap), [oracle.row(combined(np.subtract, *means))])


def test_in_adjustments():
    table = TABLE | {"high": [k >= 2 for k in TABLE["k"]]}
    counts = {False: 1000, True: 2300}
    oracle = ScoreOracle(table, DESIGNS["clusters"][0], {"totals": {"high": counts}})
    with opened("clusters") as survey:
        derived = survey.with_columns(DEFINITIONS)
        adjusted = [
            derived.poststratify("high", counts),
            derived.rake({"high": counts}),
            derived.calibrate({"high": counts}),
        ]
        rows = [only_row(each.total("gain")) for each in adjusted]
    assert_rows(rows, [oracle.row(oracle.total(gain(oracle)))] * 3, rel=1e-7)


@on_every_engine
def test_definitions_build_on_each_other_and_are_written(source, tmp_path):
    survey = Survey(source(pa.table({"y": [1, 4, None], "w": [2, 3, 5]})), Design("w"))
    derived = survey.with_columns({"next": "y + 1"}).with_columns({"big one": "next * 2 > 5"})
    assert only_row(derived.total("next", where="big one"))["estimate"] == 15
    derived.write(tmp_path / "rows.parquet")
    assert pq.read_table(tmp_path / "rows.parquet").to_pydict() == {
        "y": [1, 4, None],
        "w": [2, 3, 5],
        "next": [2, 5, None],
        "big one": [False, True, None],
        "final_weight": [2, 3, 5],
    }


# Spark's ln gives NULL, but it can't catch a division by zero, in a definition or anywhere else.
@pytest.mark.parametrize(
    ("source", "definition", "total"),
    [
        ("duckdb", "ln(x)", np.log(16)),
        ("duckdb", "8 / x", 5),
        pytest.param("spark", "ln(x)", np.log(16), marks=pytest.mark.spark),
        pytest.param("connect", "ln(x)", np.log(16), marks=pytest.mark.connect),
    ],
    indirect=["source"],
)
def test_a_definition_may_fail_outside_the_subpopulation(source, definition, total):
    survey = Survey(source(pa.table({"x": [2, 8, 0, -1]})), Design(1))
    derived = survey.with_columns({"z": definition, "later": "z + 0"})
    results = [
        derived.total("z", where="x > 0"),
        derived.total("later", where="x > 0"),
        derived.query("SELECT sum(z) FROM survey WHERE x > 0"),
    ]
    assert_rows([only_row(result) for result in results], [{"estimate": total, "n": 2}] * 3)
    assert only_row(derived.total("x"))["estimate"] == 9


def test_the_first_survey_is_unchanged():
    survey = survey_of({"y": [1, 4]}, weight=2)
    assert only_row(survey.with_columns({"extra": "y + 1"}).total("extra"))["estimate"] == 14
    with refused(QueryError, "extra"):
        survey.total("extra")


@pytest.mark.parametrize("name", ["income", "INCOME", "extra"])
def test_a_name_that_exists_is_refused(name):
    survey = survey_of({"income": [1, 4]}, weight=2).with_columns({"extra": "income + 1"})
    with refused(QueryError, name):
        survey.with_columns({name: "1"})


@pytest.mark.parametrize(
    ("definitions", "phrase"),
    [
        ({"z": "incme + 1"}, "incme"),
        ({"z": "later + 1", "later": "income"}, "later"),
        ({"z": "z + 1"}, "z"),
        ({"z": "sum(income)"}, "sum(income)"),
        ({"z": "random()"}, "random()"),
    ],
)
def test_a_definition_is_a_row_level_expression_of_earlier_columns(definitions, phrase):
    with refused(QueryError, phrase):
        survey_of({"income": [1, 4]}, weight=2).with_columns(definitions).total("z")
