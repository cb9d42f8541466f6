"""Brewer's variance beside certain units, and Satterthwaite's df, against dense matrices."""

from itertools import combinations

import numpy as np
import pyarrow as pa
import pytest
from scipy.special import stdtrit
from servers import on_every_engine, on_every_server
from support import assert_rows, only_row, refused, rows_of, survey_of, survey_warnings

from sqlsurvey import Design, QueryError, Replicates, Stage, Survey

random, SIZE = np.random.default_rng(8), 60
CLUSTER = np.sort(np.concatenate([np.arange(12), random.integers(0, 12, SIZE - 12)]))
H = np.digitize(CLUSTER, [5, 9])
PI = np.array([0.2, 1, 0.5, 0.7, 0.3, 0.1, 0.6, 1, 0.4, 0.3, 0.8, 0.5])[CLUSTER]
W, Y, G = random.lognormal(2, 0.6, SIZE), random.normal(9, 3, SIZE), random.integers(0, 2, SIZE)
ROWS = {"h": H, "c": CLUSTER, "pi": PI, "w": W, "y": Y, "g": G, "rate": (H + 1) / 3}


def joint(a, b):
    return a * b * (1 - (1 - a) * (1 - b) / 2)


FIRSTS = np.unique(CLUSTER, return_index=True)[1]
PAIRS = pa.Table.from_pylist(
    [
        {"h": H[i], "cluster_a": CLUSTER[i], "cluster_b": CLUSTER[j]}
        | {"probability": joint(PI[i], PI[j])}
        for i, j in combinations(FIRSTS, 2)
        if H[i] == H[j]
    ]
)
STAGES = {
    "replacement": {},
    "rate": {"rate": "rate"},
    "brewer": {"probability": "pi", "variance": "brewer"},
    "poisson": {"probability": "pi", "variance": "poisson"},
    "yates-grundy": {"probability": "pi", "joint": PAIRS},
    "horvitz-thompson": {"probability": "pi", "joint": PAIRS, "variance": "horvitz-thompson"},
}


def opened(kind, cluster="c", source=lambda table: table):
    stage = Stage(strata="h", cluster=cluster, **STAGES[kind])
    return Survey(source(pa.table(ROWS)), Design("w", stages=[stage]))


def form(kind, cluster="c"):
    """The matrix that sums rows into units, and the units' quadratic form."""
    firsts, members = (FIRSTS, np.eye(12)[CLUSTER].T) if cluster else (slice(None), np.eye(SIZE))
    pi = {"replacement": 0 * PI, "rate": ROWS["rate"]}.get(kind, PI)[firsts]
    together = H[firsts, None] == H[firsts]
    if kind == "poisson":
        return members, np.diag(1 - pi)
    if "joint" in STAGES[kind]:
        q = together * (1 - np.outer(pi, pi) / joint(pi[:, None], pi)) * (1 - np.eye(len(pi)))
        return members, q + np.diag(-q.sum(axis=1) if kind == "yates-grundy" else 1 - pi)
    together = together & (pi < 1)
    n = np.maximum(together.sum(axis=1), 2)
    centring = np.eye(len(pi)) - together / n[:, None]
    return members, centring.T * (n / (n - 1) * (1 - pi)) @ centring


def degrees(kind, cluster, rows, is_total=False):
    members, q = form(kind, cluster)
    p = members @ (W * rows) / (W @ rows)
    a = np.eye(len(p)) - (not is_total) * p[:, None]
    g = q @ a @ np.diag(p**2) @ a.T
    return np.trace(g) ** 2 / np.trace(g @ g)


def covariance_of_means(kind, cluster):
    members, q = form(kind, cluster)
    shares = np.array([W * (g == G) / (W @ (g == G)) for g in (0, 1)])
    scores = shares * (Y - (shares @ Y)[:, None]) @ members.T
    return scores @ q @ scores.T


@pytest.mark.parametrize("cluster", ["c", None])
@on_every_engine
def test_brewers_covariances_leave_certain_units_out(source, cluster):
    found = opened("brewer", cluster, source).mean("y", by="g").covariance()
    assert found == pytest.approx(covariance_of_means("brewer", cluster), rel=1e-9)


@pytest.mark.parametrize(
    ("rule", "variance"), [("zero", 24), ("average", 48), ("center", 24 + (10 - 3430 / 5) ** 2 / 2)]
)
def test_one_uncertain_unit_among_certain_ones_is_a_singleton(rule, variance):
    """Stratum 1's uncertain units are 4 from their mean, which gives 2 × (0.5 + 0.25) × 4²."""
    rows = {"h": [1, 1, 1, 2, 2], "pi": [0.5, 0.75, 1, 1, 0.5], "y": [3, 7, 900, 800, 5]}
    stage = Stage(strata="h", probability="pi", variance="brewer")
    with survey_warnings() as said:
        survey = survey_of(rows, weight=2, stages=[stage], singleton=rule)
        whole, alone = (only_row(survey.total("y", where=where)) for where in (None, "h = 2"))
    assert (whole["se"] ** 2, alone["se"]) == (pytest.approx(variance), None)
    assert any("h = 2" in text for text in said) == (rule == "zero")


def assert_satterthwaite(survey, kind, cluster):
    rows = rows_of(survey.describe("y", by="g", df="satterthwaite"))
    expected = [degrees(kind, cluster, g == G, is_total) for g in (0, 1) for is_total in (0, 1)]
    assert [row["df"] for row in rows] == pytest.approx(expected, rel=1e-9)
    return rows


@pytest.mark.parametrize(
    ("kind", "cluster"), [*((kind, "c") for kind in STAGES), *((k, None) for k in [*STAGES][:4])]
)
def test_satterthwaites_df_is_a_ratio_of_traces(kind, cluster):
    rows = assert_satterthwaite(opened(kind, cluster), kind, cluster)[::2]
    errors = np.sqrt(np.diag(covariance_of_means(kind, cluster)))
    margins = errors * stdtrit([row["df"] for row in rows], 0.975)
    assert_rows(rows, [{"se": se, "moe": moe} for se, moe in zip(errors, margins, strict=True)])


@on_every_server
@pytest.mark.parametrize("cluster", ["c", None])
def test_satterthwaites_df_on_a_server(source, cluster):
    assert_satterthwaite(opened("brewer", cluster, source), "brewer", cluster)


@pytest.mark.parametrize("cluster", ["c", None])
def test_made_replicates_have_their_designs(cluster):
    assert_satterthwaite(opened("rate", cluster).make_replicates("jkn"), "rate", cluster)


def test_a_bootstrap_takes_no_joint_probabilities_and_so_has_brewers():
    survey = opened("yates-grundy").make_replicates("bootstrap", count=5, seed=1)
    assert_satterthwaite(survey, "brewer", "c")


def test_other_statistics_have_a_means_and_a_contrast_the_least():
    survey, options = opened("replacement"), {"by": "g", "df": "satterthwaite"}
    own = [degrees("replacement", "c", g == G) for g in (0, 1)]
    for result, expected in [
        (survey.ratio("y", "pi", **options), own),
        (survey.quantile("y", **options), own),
        (survey.proportion("y > 9", **options), np.repeat(own, 2)),
        (survey.mean("y", **options).compare("g"), [min(own)]),
    ]:
        assert [row["df"] for row in rows_of(result)] == pytest.approx(expected, rel=1e-9)


GIVEN = {"weight": "w", "replicates": Replicates(["w", "pi"], "brr", multiplier=1)}


@pytest.mark.parametrize(
    "call",
    [
        lambda s, df: s.regress("y ~ g", df=df),
        lambda s, df: s.independence("g", "h", df=df),
        lambda s, df: s.table("y", "h", tests=True, df=df),
        lambda s, df: s.mean("y", by="g", df=df).test(),
        lambda s, df: survey_of(ROWS, **GIVEN).mean("y", df=df),
    ],
)
def test_models_joint_tests_and_given_replicates_refuse_it(call):
    with refused(QueryError, "satterthwaite"):
        call(opened("replacement"), "satterthwaite")
