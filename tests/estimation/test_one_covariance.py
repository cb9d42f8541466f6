"""A contrast's variance is cᵀVc, with V from `covariance()`, under every rule for singletons."""

import numpy as np
import pytest
from score_samples import opened
from support import only_row, rows_of, survey_of, survey_warnings

pytestmark = pytest.mark.exhaustive


TABLE = {
    "h": [1, 1, 1, 2, 3, 3, 3, 4, 4, 4],
    "g": list("aaaabbbbbb"),
    "y": [1, 5, 9, 4, 2, 3, 2.5, 7, 8, 6],
}


# Strata 1, 3 and 4 add 1200, 18.75 and 75. Stratum 2 has one row, whose weighted value is 20. It is
# one of the two strata of domain a, whose four rows average 23.75.
@pytest.mark.parametrize(
    ("rule", "of_a"), [("zero", 1200), ("center", 1200 + 3.75**2), ("average", 2 * 1200)]
)
def test_domains_in_separate_strata_are_independent(rule, of_a):
    with survey_warnings(), survey_of(TABLE, weight=5, strata="h", singleton=rule) as survey:
        totals = survey.total("y", by="g")
        covariance, gap = totals.covariance(), only_row(totals.contrast([1, -1]))
    assert covariance == pytest.approx(np.diag([of_a, 93.75]))
    assert gap["se"] ** 2 == pytest.approx(of_a + 93.75)


CALLS = {
    "means and totals": lambda s: s.describe("y", by="side"),
    "proportions": lambda s: s.proportion("k", by="side"),
    "standard deviations": lambda s: s.std(["y", "x"], by="side"),
    "quantiles": lambda s: s.quantile("y", by="side"),
    "subtotals": lambda s: s.query("SELECT sum(y), avg(x) FROM survey GROUP BY ROLLUP (side)"),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("rule", ["zero", "center", "average"])
def test_domains_that_share_some_strata(rule, call):
    with opened(f"singleton {rule}") as survey:
        result = CALLS[call](survey)
        # Dividing by se lets every row count, whatever its units.
        se = np.array([row["se"] for row in rows_of(result)])
        matrix = np.random.default_rng(1).normal(size=(3, len(se))) / se
        covariance, contrasts = result.covariance(), result.contrast(matrix)
        together = contrasts.covariance()
    expected = matrix @ covariance @ matrix.T
    assert np.diag(covariance) == pytest.approx(se**2, rel=1e-9)
    assert [row["se"] ** 2 for row in rows_of(contrasts)] == pytest.approx(
        np.diag(expected), rel=1e-9
    )
    assert together == pytest.approx(expected, rel=1e-9)
