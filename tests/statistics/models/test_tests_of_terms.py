"""The adjusted Wald test. The coefficients stored from R are checked in test_reference.py."""

import dataclasses
import json

import numpy as np
import pytest
from model_sample import SURVEY
from support import ROOT, assert_rows, design_from, refused, rows_of

from sqlsurvey import QueryError, Survey

CASES = json.loads((ROOT / "tests" / "reference" / "models.json").read_text("utf-8"))


@pytest.mark.parametrize("case", [c for c in CASES if "tests" in c], ids=lambda case: case["id"])
def test_a_test_agrees_with_r(case):
    with Survey(ROOT / case["source"], design_from(case["design"])) as survey:
        model = survey.regress(*case["arguments"], **case["options"])
        found = [
            {"terms": one["terms"], **dataclasses.asdict(model.test(one["terms"]))}
            for one in case["tests"]
        ]
    assert_rows(found, case["tests"], rel=1e-8)


@pytest.mark.parametrize(
    ("family", "terms", "places"), [("multinomial", "x", [1, 4]), ("ordinal", None, [0, 1])]
)
def test_a_term_is_tested_over_every_level_and_thresholds_are_not(family, terms, places):
    model = SURVEY.regress("k ~ x + g", family=family)
    b = np.array([row["estimate"] for row in rows_of(model)])[places]
    wald = b @ np.linalg.solve(model.covariance()[np.ix_(places, places)], b)
    test = model.test(terms)
    assert (test.statistic, test.df1, test.df2) == pytest.approx((wald * 24 / 50, 2, 24))


def test_a_term_is_found_however_it_is_spaced_or_ordered():
    model = SURVEY.regress("y ~ x * a + C(age>40)")
    assert model.test("A : x") == model.test(["x:a"])
    assert model.test("age > 40").p == pytest.approx(rows_of(model)[4]["p"])
    with refused(QueryError, "'g' is not a term", "x:a"):
        model.test("g")


def test_what_has_no_test():
    with refused(QueryError, "where"):
        SURVEY.regress("y ~ x", by="g").test()
    with refused(QueryError, "the design has 25"):
        SURVEY.regress("y ~ C(age % 30)").test()
    with refused(QueryError, "no estimated coefficient"):
        SURVEY.regress("y ~ 1").test()
