"""A written file, read with its written design, gives the producer's figures."""

import datetime
from decimal import Decimal
from functools import cache

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from servers import on_every_server
from support import PUBLIC, assert_rows, refused, rows_of, survey_of, survey_warnings

from sqlsurvey import DataError, Design, DesignError, QueryError, Replicates, Source, Stage, Survey

pytestmark = pytest.mark.exhaustive


RANDOM = np.random.default_rng(5)
ROWS = pa.table(
    {
        "h": np.repeat(range(5), 16),
        "psu": np.repeat(range(10), 8),
        "units": np.full(80, 9),
        "w": RANDOM.uniform(5, 40, 80),
        "sex": ["f", "m"] * 40,
        "answered": np.arange(80) % 7 > 0,
        "y": RANDOM.normal(50, 10, 80),
    }
)
DESIGN = Design("w", strata="h", cluster="psu", population="units")
SUFFIXES = ["parquet", "csv", "sav", "dta"]
METHODS = {
    "jkn": {},
    "jk1": {},
    "jk2": {},
    "brr": {},
    "fay": {"rho": 0.3},
    "bootstrap": {"count": 12, "seed": 1},
}
FIGURES = ("estimate", "se", "ci_low", "ci_high", "df", "n", "weighted_n")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def figures(survey, variable="y > 50", interval="korn-graubard"):
    result = survey.mean(variable, interval=interval)
    return [{name: row[name] for name in FIGURES} for row in rows_of(result)]


def reopened(path):
    return Survey(path, Design.load("out.toml"))


@cache
def producer(method):
    survey = Survey(ROWS, DESIGN).make_replicates(method, **METHODS[method])
    survey = survey.nonresponse("answered").poststratify("sex", {"f": 900, "m": 800})
    survey = survey.trim(upper=1.5, relative=True)
    return survey, figures(survey)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("method", METHODS)
def test_a_public_file_gives_the_producers_figures(method, suffix):
    survey, expected = producer(method)
    with survey_warnings() as said:
        survey.write(f"out.{suffix}", drop=["H", "psu", "units", "w"], design="out.toml")
        assert_rows(figures(reopened(f"out.{suffix}")), expected)
    assert expected[0]["df"] == 5
    assert ["lacks h, psu," in message and "reveal" in message for message in said] == [True]


@on_every_server
def test_a_server_writes_the_same_file(source):
    on_server, local = (
        Survey(source, DESIGN).make_replicates("jk2").nonresponse("answered")
        for source in (source(ROWS), ROWS)
    )
    on_server.write("out.sav", drop="w", design="out.toml")
    assert_rows(figures(reopened("out.sav")), figures(local))


def test_spark_writes_a_name_with_a_dot(spark):
    frame = spark.createDataFrame([("No", 3), ("Yes", 1)], ["sch.wide", "api.stu"])
    Survey(frame, Design(2)).write("out.parquet")
    expected = {"sch.wide": ["No", "Yes"], "api.stu": [3, 1], "final_weight": [2, 2]}
    assert pq.read_table("out.parquet").to_pydict() == expected


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_nonrespondents_of_every_step_are_left_out(suffix):
    """The first cluster refuses whole. The last row has no weight, and yet responded."""
    rows = {
        "id": range(8),
        "c": [1, 1, 2, 2, 3, 3, 4, 4],
        "w": [1, 2, 3, 4, 5, 6, 7, 0],
        "found": [0, 0, 1, 1, 1, 1, 1, 1],
        "answered": [None, None, True, False, True, True, True, True],
    }
    survey = survey_of(rows, weight="w", cluster="c").make_replicates("jk1")
    survey = survey.nonresponse("found").nonresponse("answered")
    survey.write(f"out.{suffix}", drop="answered", design="out.toml")
    survey.write(f"all.{suffix}", nonrespondents=True)
    for name, ids in [("out", [2, 4, 5, 6, 7]), ("all", [*range(8)])]:
        found = Survey(f"{name}.{suffix}", Design(1)).count(by="id")
        assert [row["id"] for row in rows_of(found)] == ids
    for call in (lambda s: s.total("id"), lambda s: s.proportion("id > 4")):
        assert_rows(rows_of(call(reopened(f"out.{suffix}"))), rows_of(call(survey)))


def test_a_file_says_when_its_design_needs_the_nonrespondents():
    survey = Survey(ROWS, DESIGN).nonresponse("answered")
    with survey_warnings() as said:
        Survey(ROWS, DESIGN).nonresponse("y > 0").write("out.parquet")
        survey.write("all.parquet", nonrespondents=True)
        assert said == []
        survey.write("out.parquet")
    assert ["make_replicates" in one and "nonrespondents=True" in one for one in said] == [True]
    assert pq.read_table("out.parquet")["answered"].to_pylist() == [True] * 68
    again = Survey("all.parquet", DESIGN).nonresponse("answered")
    assert_rows(figures(again), figures(survey))
    with refused(QueryError, "nonrespondents", "'no'"):
        survey.write("out.parquet", nonrespondents="no")


def test_no_dictionary_keeps_a_nonrespondents_value():
    source = "SELECT name::ENUM('Ada', 'Bo', 'Cy') AS name FROM unnest(['Ada', 'Bo', 'Cy']) t(name)"
    survey = Survey(source, Design(1), connection=duckdb.connect()).make_replicates("jk1")
    survey.nonresponse("name <> 'Bo'").write("out.parquet")
    names = pq.read_table("out.parquet", read_dictionary=["name"])["name"]
    assert names.chunk(0).dictionary.to_pylist() == ["Ada", "Cy"]


def test_user_missing_codes_stay_with_the_respondents():
    survey = Survey(coded_file("dta"), Design(1)).make_replicates("jk1").nonresponse("id % 3 > 0")
    survey.write("out.dta")
    assert read("out.dta")[0]["vote"] == [1, None, "d", 2]


def test_unadjusted_weights_keep_their_stages(tmp_path):
    stages = [Stage(cluster="dnum", population="fpc1"), Stage(cluster="snum", population="fpc2")]
    survey = Survey(PUBLIC / "apiclus2.csv", Design(stages=stages))
    with refused(DesignError, "needs fpc2"):
        survey.write("out.csv", drop="fpc2", design="out.toml")
    assert list(tmp_path.iterdir()) == []
    survey.write("out.parquet", drop="api99", design="out.toml")
    assert Design.load("out.toml") == Design("final_weight", stages=stages)
    assert "api99" not in pq.read_schema("out.parquet").names
    assert_rows(figures(reopened("out.parquet"), "api00 > 700"), figures(survey, "api00 > 700"))


def test_given_replicates_and_negative_weights():
    factors = {f"f{n}": RANDOM.uniform(0.8, 1.2, 80) for n in (1, 2, 3)}
    rows = pa.table({**ROWS.to_pydict(), **factors, "final_weight_9": np.ones(80)})
    given = Replicates(r"f\d", "sdr", multiplier="w", center="mean")
    survey = Survey(rows, Design("w", replicates=given)).calibrate({"y": 1.3e5}, population=2000)
    assert survey.check().least_weight < 0
    survey.write("out.parquet", design="out.toml")
    assert_rows(figures(reopened("out.parquet"), "h", "wald"), figures(survey, "h", "wald"))


def test_a_refusal_leaves_both_files_as_they_were(tmp_path):
    pq.write_table(ROWS.append_column("list", pa.array([[1]] * 80)), "in.parquet")
    for name in ("out.sav", "out.toml"):
        (tmp_path / name).write_text("old")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    survey = Survey("in.parquet", DESIGN)
    with refused(DesignError, "trimmed", "make_replicates"):
        survey.trim(upper=30).write("out.sav", drop="list", design="out.toml")
    for error, phrase, options in [
        (DataError, "can't hold list", {"design": "out.toml"}),
        (DataError, "one of the inputs", {"drop": "list", "design": "in.parquet"}),
        (DataError, "can't both be", {"drop": "list", "design": "./out.sav"}),
        (DataError, "no folder", {"drop": "list", "design": "absent/out.toml"}),
        (DesignError, "TOML", {"drop": "list", "design": "out.csaplan"}),
        (QueryError, "'lits'", {"drop": "lits"}),
    ]:
        with refused(error, phrase):
            survey.write("out.sav", **options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def read(path):
    function = pyreadstat.read_sav if path.endswith("sav") else pyreadstat.read_dta
    return function(path, user_missing=True, output_format="dict")


def coded_file(suffix):
    """`vote` has two user-missing codes, a value with no label, and a plain missing value."""
    refusal, unsure = (9.0, 97.0) if suffix == "sav" else ("r", "d")
    votes = [refusal, 1.0, None, 3.0, unsure, 2.0]
    labels = {"vote": {1: "Yes", 2: "No", refusal: "Refused"}}
    frame = pd.DataFrame({"id": range(6), "vote": votes})
    options = {"column_labels": {"vote": "Voted?"}, "variable_value_labels": labels}
    if suffix == "sav":
        ranges = {"vote": [{"lo": 90, "hi": 99}, 9]}
        pyreadstat.write_sav(frame, "in.sav", missing_ranges=ranges, **options)
    else:
        pyreadstat.write_dta(frame, "in.dta", missing_user_values={"vote": ["r", "d"]}, **options)
    return f"in.{suffix}"


@pytest.mark.parametrize("options", [{"labels": True}, {"user_missing": "keep"}])
@pytest.mark.parametrize(
    ("given", "written", "refusal", "unsure"),
    [
        ("sav", "sav", 9, 97),
        ("dta", "dta", "r", "d"),
        ("sav", "dta", "a", "b"),
        ("dta", "sav", -12, -11),
    ],
)
def test_labels_and_user_missing_codes_are_kept(given, written, refusal, unsure, options):
    survey = Survey(Source(coded_file(given), **options), Design(2)).with_columns({"q": "vote"})
    with survey_warnings() as said:
        survey.write(f"out.{written}", drop="vote")
    assert ["codes are replaced: q (" in message for message in said] == [True] * (given != written)
    columns, header = read(f"out.{written}")
    by_id = dict(zip(columns["id"], columns["q"], strict=True))
    assert [by_id[n] for n in range(6)] == [refusal, 1, None, 3, unsure, 2]
    assert header.column_names_to_labels["q"] == "Voted?"
    assert header.variable_value_labels["q"].items() >= {1: "Yes", refusal: "Refused"}.items()
    assert_rows(rows_of(Survey(f"out.{written}", Design(1)).mean("q")), [{"estimate": 2, "n": 3}])


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_values_of_each_type_come_back(suffix):
    rows = {
        "whole": [2**53 - 1, None],
        "yes": [True, None],
        "text": ["=é", None],
        "day": [datetime.date(1950, 3, 4), None],
        "time": [datetime.datetime(2030, 1, 2, 3, 4, 5), None],
        "cost": [Decimal("0.10"), None],
    }
    with survey_warnings() as said:
        survey_of(rows, weight=0.1).write(f"out.{suffix}")
    changed = {"text": ["=é", ""], "cost": [0.1, None], "final_weight": [0.1, 0.1]}
    assert (dict(read(f"out.{suffix}")[0]), said) == (rows | changed, [])


def test_labels_that_do_not_fit_are_reported(tmp_path):
    (tmp_path / "in.csv").write_text("area,x\n06,1.5\n12,2\n")
    labels = {"area": {6: "é" * 61}, "x": {1.5: "Half", 2: "Two"}}
    survey = Survey(Source("in.csv", labels=labels), Design(1))
    with survey_warnings() as said:
        survey.write("out.sav")
        survey.write("out.dta")
    assert read("out.sav")[1].variable_value_labels == labels | {"area": {"06": "é" * 60}}
    assert read("out.dta")[1].variable_value_labels == {"x": {2: "Two"}}
    assert [message.partition(": ")[2] for message in said] == ["area.", "area, x."]


@pytest.mark.parametrize(
    ("suffix", "rows", "error", "phrase"),
    [
        ("dta", {"sch.wide": [1], "x" * 33: [1], "in": [1]}, QueryError, "xx', 'in'"),
        ("sav", {"a b": [1], "By": [1], "a.b": [1]}, QueryError, "'a b', 'By'."),
        ("sav", {"id": [2**53 + 1]}, DataError, "every digit"),
        ("dta", {"x": [np.inf]}, DataError, "infinite"),
        ("dta", {"x": ["a\0b"]}, DataError, "null character"),
        ("sav", {"x": ["a" * 40_000]}, DataError, "32,767 bytes"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(suffix, rows, error, phrase, tmp_path):
    with refused(error, phrase):
        survey_of({name: cells * 2 for name, cells in rows.items()}, weight=1).write(
            f"out.{suffix}"
        )
    assert list(tmp_path.iterdir()) == []
