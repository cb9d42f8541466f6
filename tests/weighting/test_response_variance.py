"""The variance that nonresponse adds, over every sample and every set of respondents."""

from itertools import combinations

import numpy as np
import pyarrow as pa
import pytest
from servers import on_every_engine
from support import assert_rows, only_row, refused, rows_of, survey_of

from sqlsurvey import Design, DesignError, Replicates, Stage, Survey

VALUES = np.array([3.0, 8, 1, 12, 7, 20])


def every_draw(n, m, parts):
    """Each sample of n units with each m respondents, as a stratum. A unit has `parts` rows."""
    draws = [(s, r) for s in combinations(range(len(VALUES)), n) for r in combinations(s, m)]
    return pa.Table.from_pylist(
        [
            {"draw": number, "unit": unit, "y": VALUES[unit] / parts, "yes": unit in responding}
            for number, (sampled, responding) in enumerate(draws)
            for unit in sampled * parts
        ]
    )


@pytest.mark.parametrize(("n", "m", "parts"), [(6, 3, 1), (6, 4, 2), (4, 3, 1), (4, 2, 3)])
def test_the_variance_is_right_on_average(n, m, parts):
    """It is exact in a census. Linearising the sampling part puts m/(m − 1) for n/(n − 1)."""
    design = Design(strata="draw", cluster="unit" if parts > 1 else None, population=6)
    survey = Survey(every_draw(n, m, parts), design).nonresponse("yes", by="draw")
    totals = survey.total("y", by="draw").to_arrow()
    estimate, se = (totals[name].to_numpy() for name in ("estimate", "se"))
    of_sampling = 6**2 * (1 - n / 6) * VALUES.var(ddof=1) / m
    shortfall = of_sampling * (1 - (m - 1) / m * n / (n - 1))
    assert estimate.mean() == pytest.approx(VALUES.sum())
    assert np.mean(se**2) + shortfall == pytest.approx(estimate.var(), rel=1e-11)


def test_a_census_with_nonresponse_is_a_sample_of_its_respondents():
    rows = {"y": VALUES, "x": [1, 2, 4, 3, 9, 5], "yes": [True] * 4 + [False] * 2}
    census = survey_of(rows, population=6).nonresponse("yes")
    sample = survey_of({name: values[:4] for name, values in rows.items()}, population=6)
    for call in (lambda s: s.mean(["y", "y > 5"]), lambda s: s.regress("y ~ x")):
        assert_rows(rows_of(call(census)), [{"se": row["se"]} for row in rows_of(call(sample))])
    assert only_row(census.mean("y", where="x = 1"))["se"] is None


def test_one_responding_cluster_of_a_census_shows_no_error():
    census = Survey(every_draw(6, 3, 2), Design(strata="draw", cluster="unit", population=6))
    survey = census.nonresponse("yes", by="draw")
    row = only_row(survey.mean("y", where="draw = 0 AND unit >= 2"))
    assert (row["n"], row["se"]) == (2, None)


def test_a_class_of_one_respondent_adds_nothing():
    rows = {"y": VALUES, "g": [1, 1, 1, 1, 2, 2], "yes": [True, True, False, False, True, False]}
    total = survey_of(rows, population=6).nonresponse("yes", by="g").total("y")
    assert only_row(total)["se"] ** 2 == pytest.approx(4**2 * 0.5 * np.var([3, 8], ddof=1) / 2)


def test_given_replicates_add_nothing():
    rows = {"y": [1, 3, 9], "yes": [True, True, False], "r1": [1.5, 0.5, 1], "r2": [0.5, 1.5, 1]}
    survey = survey_of(rows, weight=1, replicates=Replicates(["r1", "r2"], "brr"))
    assert only_row(survey.nonresponse("yes").mean("y"))["se"] == pytest.approx(0.5)


random, ROW = np.random.default_rng(6), np.arange(1200)
MANY = {"psu": ROW // 4, "y": random.normal(size=1200), "yes": random.random(1200) < 0.6}
MANY |= {"again": random.random(1200) < 0.7, "whole": np.repeat(random.random(300) < 0.6, 4)}
TWO_STAGES = [Stage(cluster="psu", population=400), Stage(population=5)]


@pytest.mark.parametrize(
    ("stages", "steps"),
    [
        ([Stage(population=1200)], ["yes"]),
        pytest.param([Stage(population=1600)], ["yes", "again"], marks=pytest.mark.slow),
        pytest.param(TWO_STAGES[:1], ["yes"], marks=pytest.mark.slow),
        pytest.param(TWO_STAGES[:1], ["whole"], marks=pytest.mark.slow),
        pytest.param(TWO_STAGES, ["yes"], marks=pytest.mark.slow),
        pytest.param(TWO_STAGES, ["whole", "again"], marks=pytest.mark.slow),
    ],
)
def test_the_bootstrap_has_that_variance_on_average(stages, steps):
    """Over 50 domains, 60 replicates leave about 3% of noise. The mend adds a fifth or more."""
    plain = survey_of(MANY, stages=stages)
    surveys = plain, plain.make_replicates("bootstrap", count=60, seed=2)
    for step in steps:
        surveys = [survey.nonresponse(step) for survey in surveys]
    expected, found = (s.total("y", by="psu % 50").to_arrow()["se"].to_numpy() for s in surveys)
    assert np.mean((found / expected) ** 2) == pytest.approx(1, rel=0.08)


@on_every_engine
def test_the_bootstraps_mend_is_the_same_in_any_order_and_on_any_engine(source):
    rows = pa.table(MANY).slice(0, 40)
    found, expected = (
        Survey(table, Design(cluster="psu", population=12))
        .make_replicates("bootstrap", count=3, seed=2)
        .nonresponse("yes")
        .total("y")
        for table in (source(rows.take(np.arange(40)[::-1])), rows)
    )
    assert_rows(rows_of(found), rows_of(expected))


def test_a_method_with_no_mend_refuses_where_it_would_matter():
    def jackknifed(population):
        survey = survey_of({"y": VALUES, "yes": VALUES > 7}, population=population)
        return survey.make_replicates("jk1").nonresponse("yes")

    # π(1 − 1/a) is 3 / population.
    with refused(DesignError, "'bootstrap'"):
        jackknifed(59)
    assert only_row(jackknifed(61).mean("y"))["estimate"] == pytest.approx(40 / 3)


def test_such_a_method_gives_no_error_to_certain_rows_that_did_not_all_respond():
    rows = {"y": [*VALUES, *VALUES], "h": [1] * 6 + [2] * 6, "N": [6] * 6 + [600] * 6}
    jackknife = survey_of(rows, strata="h", population="N").make_replicates("jkn")
    certain, other = rows_of(jackknife.nonresponse("y > 3", by="h").total("y", by="h"))
    assert (certain["se"], other["se"] > 0) == (None, True)
    assert "bootstrap" in certain["note"]
