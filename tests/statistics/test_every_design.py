"""Every statistic runs on every kind of design, and `query` agrees with the methods."""

import numpy as np
import pytest
from support import MADE, assert_rows, rows_of

from sqlsurvey import Design, Replicates, Stage, Survey

pytestmark = pytest.mark.exhaustive


PUPILS = f"SELECT * FROM '{MADE / 'pps_three_stage.csv'}'"
FACTORS = ", ".join(f"w * (0.5 + (town * {n} + block) % 7 / 6) AS r{n}" for n in range(1, 7))
LATER = [Stage(cluster="block", population="blocks"), Stage(population="pupils")]
SEXES = {"f": 2500, "m": 2300}


def unequal(**arguments):
    first = Stage(strata="region", cluster="town", probability="pi", **arguments)
    return Survey(PUPILS, Design("w", stages=[first, *LATER]))


def replicated():
    design = Design("w", replicates=Replicates(r"r\d", "bootstrap"))
    return Survey(f"SELECT *, {FACTORS} FROM ({PUPILS})", design)


SURVEYS = {
    "rows": lambda: Survey(PUPILS, Design("w", strata="region")),
    "three stages": lambda: unequal(variance="brewer"),
    "pairwise": lambda: unequal(joint=MADE / "pps_joint.csv"),
    "calibrated": lambda: Survey(PUPILS, Design("w", cluster="town")).poststratify("sex", SEXES),
    "replicates": replicated,
    "calibrated replicates": lambda: replicated().poststratify("sex", SEXES),
}
ALWAYS = ("estimate", "se", "ci_low", "ci_high", "df")


@pytest.mark.parametrize("kind", SURVEYS)
def test_query_and_the_methods_agree(kind):
    sql = """
        SELECT count(*) AS count, avg(score) AS mean, sum(score) AS total, median(score) AS median,
            avg(NOT passed) AS failed, avg(passed) AS passed,
            sum(score) FILTER (hours NOT NULL) / sum(hours) FILTER (score NOT NULL) AS ratio,
            0.25 * avg(score) FILTER (sex = 'f') + 0.75 * avg(score) FILTER (sex = 'm') AS standard,
            avg(score) - sum(score) / 1000 AS contrast
        FROM survey WHERE books > 2 GROUP BY region
    """
    options = {"by": "region", "where": "books > 2"}
    with SURVEYS[kind]() as survey:
        asked = rows_of(survey.query(sql))
        described = survey.describe("score", **options)
        regions = np.eye(len(described) // 2)
        contrast = np.kron(regions, [1, -0.001])
        methods = {
            ("count",): survey.count(**options),
            ("mean", "total"): described,
            ("median",): survey.quantile("score", **options),
            ("failed", "passed"): survey.proportion("passed", **options),
            ("ratio",): survey.ratio("score", "hours", **options),
            ("standard",): survey.mean("score", standardize=("sex", {"f": 1, "m": 3}), **options),
            ("contrast",): described.contrast(contrast),
        }
        covariance = described.covariance()
        cells = survey.proportion("passed", by="sex").contrast(
            {("f", "true"): 1, ("m", "true"): -1}
        )
        test = survey.independence("sex", "passed")

    for names, result in methods.items():
        ours = [row for row in asked if row["variable"] in names]
        shared = [*ALWAYS, *(["n", "weighted_n"] if names != ("contrast",) else [])]
        shared += ["deff"] if ours[0]["statistic"] != "expression" else []
        # One region has few towns, so its median's row can outweigh the band about it.
        assert all(row["se"] > 0 for row in ours if "tied" not in (row["note"] or ""))
        assert_rows(rows_of(result), [{name: row[name] for name in shared} for row in ours])
    variances = [row["se"] ** 2 for row in asked if row["variable"] == "contrast"]
    assert np.diag(contrast @ covariance @ contrast.T) == pytest.approx(variances, rel=1e-9)
    # Two by two, both ask whether the sexes pass alike, by different approximations.
    [gap] = rows_of(cells)
    assert (test.df1, test.df2) == pytest.approx((1, gap["df"]))
    assert test.statistic == pytest.approx(gap["t"] ** 2, rel=0.25)
