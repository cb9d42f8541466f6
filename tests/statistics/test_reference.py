"""sqlsurvey, and the oracle that other tests lean on, give the numbers stored from R."""

import json

import duckdb
import pyarrow.csv
import pytest
from oracle_weights import oracle_of
from support import ROOT, assert_rows, design_from, rows_of, survey_warnings

import sqlsurvey

EMPTY_IS_NULL = pyarrow.csv.ConvertOptions(strings_can_be_null=True)


def cases(pattern):
    return [
        pytest.param(case, id=f"{path.stem}: {case['id']}")
        for path in sorted((ROOT / "tests" / "reference").glob(pattern))
        for case in json.loads(path.read_text("utf-8"))
    ]


@pytest.mark.parametrize("case", cases("*.json"))
def test_sqlsurvey_agrees_with_r(case):
    with (
        survey_warnings(),
        sqlsurvey.Survey(ROOT / case["source"], design_from(case["design"])) as survey,
    ):
        if "calibrate" in case:
            survey = survey.calibrate(**case["calibrate"])
        result = getattr(survey, case["method"])(*case["arguments"], **case["options"])
    assert_rows(rows_of(result), case["rows"], rel=case.get("rel", 1e-9))


class Columns(dict):
    """A file's columns, and any row-level expression over them."""

    def __init__(self, path):
        self.rows = pyarrow.csv.read_csv(ROOT / path, convert_options=EMPTY_IS_NULL)
        super().__init__(self.rows.to_pydict())

    def __missing__(self, expression):
        values = duckdb.from_arrow(self.rows).project(expression).fetchall()
        self[expression] = [value for (value,) in values]
        return self[expression]


ORACLES_CASES = cases("descriptives.json") + cases("weights.json")


@pytest.fixture(scope="module")
def tables():
    paths = {case.values[0]["source"] for case in ORACLES_CASES}
    return {path: Columns(path) for path in paths}


@pytest.mark.parametrize("case", ORACLES_CASES)
def test_the_oracle_agrees_with_r(case, tables):
    stages = [
        stage | {"joint": Columns(stage["joint"]).rows.to_pylist()} if "joint" in stage else stage
        for stage in case["design"]["stages"]
    ]
    design = case["design"] | {"stages": stages}
    oracle = oracle_of(tables[case["source"]], design, case.get("calibrate"))
    rows = oracle.estimate(case["method"], *case["arguments"], **case["options"])
    assert_rows(rows, case["rows"])
