"""Over many draws, units come up as often as stated, and estimates are unbiased.

A frame is many copies of a tiny stratum, so one call makes many independent draws. Each bound
is four standard errors of the simulation.
"""

import hashlib
import math
from functools import cache
from itertools import combinations, product

import numpy as np
import pyarrow as pa
import pytest
from scipy.optimize import brentq
from support import only_row, rows_of

from sqlsurvey import select
from sqlsurvey.sampling.sampford import Sampford

SIZE = np.array([2, 30, 1, 5, 3, 4.0])
Y = np.array([9, 40, 1, 6, 14, 3.0])
EQUAL = np.full(6, 0.5)
CAPPED = np.minimum(2 * SIZE / 15, 1)
STATED = {
    **dict.fromkeys(["srs", "srs-wr", "bernoulli", "systematic"], EQUAL),
    **dict.fromkeys(["poisson", "pps-systematic", "sampford"], CAPPED),
    "pps-wr": 3 * SIZE / 45,
}


def copies(count, **columns):
    length = len(next(iter(columns.values())))
    tiled = {name: np.tile(v, count) for name, v in {"id": range(length), **columns}.items()}
    return pa.table({"copy": np.repeat(range(count), length), **tiled})


def hits(sample, count, length):
    """How often each unit is in each copy's sample."""
    rows, table = sample.to_arrow(), np.zeros((count, length))
    np.add.at(table, (rows["copy"].to_numpy(), rows["id"].to_numpy()), 1)
    return table


def assert_mean(draws, expected, slack=1e-9):
    error = np.std(draws, axis=0, ddof=1) / math.sqrt(len(draws))
    assert np.all(abs(np.mean(draws, axis=0) - expected) <= 4 * error + slack)


def totals_by_copy(sample, count):
    """Each copy's estimate and variance. An empty sample has 0 for both."""
    table = np.zeros((count, 2))
    for row in rows_of(sample.survey().total("y", by="copy", deff=None)):
        table[row["copy"]] = row["estimate"], row["se"] ** 2
    return table.T


@cache
def drawn(method):
    count = 600 if method == "sampford" else 2000
    size = None if STATED[method] is EQUAL else "size"
    frame = copies(count, size=SIZE, y=Y)
    return select(frame, method, n=3, strata="copy", size=size, seed=1), count


def enumerated(p):
    """Sampford's design by its definition: each sample as 0s and 1s, and its probability."""
    samples = np.array([s for s in product([0, 1], repeat=len(p)) if sum(s) == round(p.sum())])
    chances = samples @ (1 - p) * np.where(samples, p, 1 - p).prod(axis=1)
    return samples, chances / chances.sum()


def joint_of(p):
    samples, chances = enumerated(p)
    return samples.T * chances @ samples


def true_variance(method):
    p = STATED[method]
    if method == "srs":
        return 6 * Y.var(ddof=1)
    if method.endswith("wr"):
        return p / 3 @ (3 * Y / p - Y.sum()) ** 2 / 3
    if method == "sampford":
        p, y = p[p < 1], Y[p < 1]
        return y / p @ joint_of(p) @ (y / p) - y.sum() ** 2
    return (1 / p - 1) @ Y**2


@pytest.mark.parametrize("method", STATED)
def test_units_are_drawn_as_often_as_stated_and_totals_are_unbiased(method):
    (sample, count), stated = drawn(method), STATED[method]
    rows, table = sample.to_arrow(), hits(sample, count, 6)
    np.testing.assert_allclose(rows["probability_1"], stated[rows["id"]], rtol=1e-12)
    np.testing.assert_allclose(rows["weight"], 1 / stated[rows["id"]], rtol=1e-12)
    assert_mean(table, stated)
    assert method in ("bernoulli", "poisson") or set(table.sum(axis=1)) == {3}
    assert (table.max() > 1) == method.endswith("wr")

    estimates, variances = totals_by_copy(sample, count)
    assert_mean(estimates, Y.sum())
    if "systematic" not in method:
        assert_mean((estimates - Y.sum()) ** 2, true_variance(method))
        assert_mean(variances, true_variance(method))


def test_pareto_is_close_to_its_stated_probabilities():
    """With 10 of 30 units drawn by chance, its own error is allowed 0.002."""
    size = np.array([*range(1, 31), 1000.0])
    stated = np.minimum(10 * size / 465, 1)
    y = 50 + size * (np.arange(31) % 3)
    frame = copies(2000, size=size, y=y)
    sample = select(frame, "pareto", n=11, strata="copy", size="size", seed=1)
    rows, table = sample.to_arrow(), hits(sample, 2000, 31)
    np.testing.assert_allclose(rows["probability_1"], stated[rows["id"]], rtol=1e-12)
    assert set(table.sum(axis=1)) == {11}
    assert table[:, -1].all()
    assert_mean(table, stated, slack=0.002)
    estimates, variances = totals_by_copy(sample, 2000)
    assert_mean(estimates, y.sum())
    assert variances.mean() == pytest.approx(estimates.var(), rel=0.1)


def test_sampford_draws_pairs_as_often_as_it_states():
    sample, count = drawn("sampford")
    expected, open_ = np.outer(CAPPED, CAPPED), CAPPED < 1
    expected[np.ix_(open_, open_)] = joint_of(CAPPED[open_])
    table, (a, b) = hits(sample, count, 6), np.triu_indices(6, 1)
    assert_mean(table[:, a] * table[:, b], expected[a, b])
    joint = sample.design.stages[0].joint
    a, b = ((joint[name].to_numpy() - 1) % 6 for name in ("cluster_a", "cluster_b"))
    assert len(joint) == 3 * count
    np.testing.assert_allclose(joint["probability"], expected[a, b], rtol=1e-10)


@pytest.mark.parametrize(
    "p",
    [[0.5] * 8, [0.1, 0.9, 0.35, 0.65, 0.2, 0.8, 0.3, 0.7], [1e-9, 1 - 1e-9, 0.999, 0.5, 0.501]],
)
def test_sampfords_joint_probabilities_are_those_of_enumeration(p):
    p, pairs = np.array(p), np.triu_indices(len(p), 1)
    joint = Sampford(p).joint(np.arange(len(p)))
    np.testing.assert_allclose(joint[pairs], joint_of(p)[pairs], rtol=1e-9)


def test_sampford_follows_the_manuals_steps():
    def numbers(text):
        digest = hashlib.shake_256(text.encode()).hexdigest(40)
        return np.array([int(digest[at : at + 13], 16) + 0.5 for at in range(0, 80, 16)]) / 2**52

    def by_hand(stream):
        samples = enumerated(p)[0]
        reach = np.cumsum((1 - p) * (np.where(samples, p, 1 - p).prod(axis=1) @ samples))
        picked = np.arange(5) == np.argmax(reach > numbers(f"{stream}:0")[0] * reach[-1])
        factor = brentq(lambda f: (f * p / (1 - p + f * p))[~picked].sum() - 1, 0, 99)
        tilted = factor * p / (1 - p + factor * p)
        tries = (picked | (numbers(f"{stream}:{t}") < tilted) for t in range(1, 99))
        return next(taken for taken in tries if taken.sum() == 2)

    p, table = CAPPED[CAPPED < 1], hits(*drawn("sampford"), 6)[:, CAPPED < 1]
    for copy in range(30):
        assert (table[copy] == by_hand(f"1:1:sampford:{6 * copy + 1}")).all()


def test_sampford_draws_most_of_a_frame():
    size = 100 + np.arange(400) % 17
    sample = select(pa.table({"size": size}), "sampford", n=380, size="size", seed=1)
    assert len(set(sample.to_arrow()["unit_1"].to_pylist())) == len(sample) == 380
    assert len(sample.design.stages[0].joint) == math.comb(380, 2)
    assert only_row(sample.survey().total("size"))["estimate"] == pytest.approx(size.sum())


def test_srs_draws_every_sample_equally_often():
    table = hits(*drawn("srs"), 6)
    assert_mean(np.array([table[:, s].all(axis=1) for s in combinations(range(6), 3)]).T, 1 / 20)


@pytest.mark.parametrize(
    ("first", "second", "count"),
    [
        ("srs", "srs", 1000),
        ("pps-wr", "srs", 1000),
        ("poisson", "pps-wr", 1000),
        ("sampford", "srs", 250),
    ],
)
def test_two_stages_are_unbiased(first, second, count):
    cluster = np.array([1, 2, 3, 4, 1, 2, 3, 4, 1, 2, 3, 4, 4, 4, 2])
    y = np.array([1, 9, 30, 2, 25, 3, 4, 8, 7, 20, 1, 16, 2, 5, 1.0])
    frame = copies(count, cluster=cluster, y=y, size=1 + np.arange(15) % 2)
    clusters = select(frame, first, n=2, strata="copy", cluster="cluster", seed=1)
    table = hits(clusters, count, 15)
    assert (table == table[:, cluster - 1]).all()
    assert_mean(table[:, :4], 0.5 if first == "srs" else 2 * np.bincount(cluster)[1:] / 15)

    sample = clusters.select(second, n=2, size="size" if second == "pps-wr" else None)
    estimates, variances = totals_by_copy(sample, count)
    assert_mean(estimates, y.sum())
    assert_mean(variances - (estimates - y.sum()) ** 2, 0)
