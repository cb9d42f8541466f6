"""The bootstrap's factors, its variance, and that a seed always gives the same replicates."""

import numpy as np
import pyarrow as pa
import pytest
from servers import on_every_engine
from support import assert_rows, only_row, refused, rows_of, survey_of, survey_warnings
from written_weights import factors_of

from sqlsurvey import Design, DesignError, Stage, Survey, SurveyWarning

# The first column has ties and a missing value, so it takes later ones to tell the rows apart.
ROWS = {
    "name": ["b", "a", "B", "a", None, "é", "z", "z"],
    "h": [1, 1, 1, 1, 2, 2, 2, 2],
    "psu": [3, 1, 2, 1, 10, 9, 9, 10],
    "y": [3.0, 7, 4, 1, 5, 9, 2, 6],
    "w": [1.0, 2, 3, 4, 5, 6, 7, 8],
}
# How often seed 7 draws each row's unit in four replicates. No release may change these.
DRAWN = {
    "psu": [
        [1, 0, 1, 0, 1, 0, 0, 1],
        [0, 2, 0, 2, 1, 0, 0, 1],
        [1, 1, 0, 1, 1, 0, 0, 1],
        [0, 1, 1, 1, 0, 1, 1, 0],
    ],
    None: [
        [2, 1, 0, 0, 1, 0, 1, 1],
        [2, 0, 1, 0, 0, 0, 0, 3],
        [0, 1, 0, 2, 2, 1, 0, 0],
        [1, 1, 1, 0, 0, 1, 2, 0],
    ],
}
UNITS = {"psu": np.repeat([3, 2], 4), None: np.full(8, 4)}


def pinned(cluster):
    return np.array(DRAWN[cluster]) * UNITS[cluster] / (UNITS[cluster] - 1)


def resampled(source, cluster, seed=7, **resources):
    survey = Survey(source, Design("w", strata="h", cluster=cluster), **resources)
    return survey.make_replicates("bootstrap", count=4, seed=seed)


@pytest.mark.parametrize("cluster", DRAWN)
@pytest.mark.parametrize("threads", [1, 4])
def test_a_seed_gives_the_same_replicates_in_any_order(cluster, threads, tmp_path):
    order = np.random.default_rng(threads).permutation(8)
    survey = resampled(pa.table(ROWS).take(order), cluster, threads=threads)
    np.testing.assert_allclose(factors_of(survey, tmp_path), pinned(cluster)[:, order])


@pytest.mark.parametrize("seed", [8, -7])
def test_another_seed_gives_other_replicates(seed, tmp_path):
    factors = factors_of(resampled(pa.table(ROWS), None, seed), tmp_path)
    assert not np.allclose(factors, pinned(None))


@pytest.mark.parametrize("cluster", DRAWN)
@on_every_engine
def test_each_engine_gives_the_same_replicates(source, cluster):
    survey = resampled(source(pa.table(ROWS).take([5, 2, 7, 0, 3, 6, 1, 4])), cluster)
    deviations = (pinned(cluster) - 1) @ np.multiply(ROWS["w"], ROWS["y"])
    assert_rows(rows_of(survey.total("y")), [{"se": np.mean(deviations**2) ** 0.5}])


def test_two_stages_multiply_their_factors(tmp_path):
    """Of two units one is drawn, so each departs from 1 by its stage's scale, up or down."""
    stages = [Stage(strata="h", cluster="psu", population="N"), Stage(population=5)]
    rows = {"h": [1] * 4 + [2] * 3, "psu": [1, 1, 2, 2, 1, 1, 2], "N": [8] * 4 + [2] * 3}
    with pytest.warns(SurveyWarning, match="one unit"):
        survey = survey_of(rows | {"id": range(7)}, stages=stages)
        factors = factors_of(survey.make_replicates("bootstrap", count=20, seed=1), tmp_path)
    first = (factors[:, 0] + factors[:, 1]) / 2
    np.testing.assert_allclose(np.abs(first - 1), np.sqrt(1 - 2 / 8))
    np.testing.assert_allclose(factors[:, :4].sum(axis=1), 4)
    second = np.sqrt((1 - 2 / 5) * (2 / 8) / (1 + (1 - 2 / 8)))
    np.testing.assert_allclose(np.abs(factors[:, 0] / first - 1), second)
    # Below a certain unit nothing is shrunk, and a row that is alone there keeps its weight.
    np.testing.assert_allclose(np.abs(factors[:, 4:6] - 1), np.sqrt(1 - 2 / 5))
    assert (factors[:, 6] == 1).all()


def test_unequal_probabilities_and_certain_units(tmp_path):
    rows = {"psu": [1, 2, 3], "p": [0.19, 1, 0.64]}
    stages = [Stage(cluster="psu", probability="p", variance="brewer")]
    survey = survey_of(rows, stages=stages)
    factors = factors_of(survey.make_replicates("bootstrap", count=6, seed=1), tmp_path)
    np.testing.assert_allclose(np.abs(factors - 1), [[0.9, 0, 0.6]] * 6)
    with survey_warnings(), refused(DesignError, "too few units that were not certain"):
        survey_of(rows | {"p": [0.2, 1, 1]}, stages=stages).make_replicates("bootstrap", seed=1)


def test_three_stages_give_a_total_its_variance_on_average():
    """Over 200 strata that are alike, 1,000 replicates leave about 0.3% of noise."""
    h, a, b, c = np.indices((200, 3, 2, 3)).reshape(4, -1)
    y = np.tile(np.random.default_rng(2).normal(size=18), 200)
    sizes = {"a": 4, "b": 3, "c": 9}
    stages = [
        Stage(strata="h" if n == "a" else None, cluster=n, population=sizes[n]) for n in sizes
    ]
    survey = survey_of({"h": h, "a": a, "b": b, "c": c, "y": y}, stages=stages)
    expected = only_row(survey.total("y", where="h = 0"))["se"] ** 2
    found = survey.make_replicates("bootstrap", count=1000, seed=1).total("y", by="h").to_arrow()
    assert np.mean(found["se"].to_numpy() ** 2) == pytest.approx(expected, rel=0.01)


def test_there_are_500_by_default():
    survey = survey_of(ROWS, weight="w", cluster="psu")
    assert survey.make_replicates("bootstrap", seed=1).check().replicates == 500
