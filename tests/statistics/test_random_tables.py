"""The tables' statistics agree with a row-by-row oracle on samples that nobody chose."""

import math
from contextlib import contextmanager
from random import Random

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from oracle import Oracle
from samples import EQUAL, UNEQUAL, samples
from support import design_from, refused, rows_of, survey_warnings
from table_oracle import Estimate, TableOracle, divide, mean_over

from sqlsurvey import Design, QueryError, Replicates, Survey

pytestmark = pytest.mark.exhaustive


KINDS = ["stages", "stages", "calibrated", "replicates", "calibrated replicates"]
INTERVALS = st.sampled_from(["logit", "korn-graubard", "wilson", "wald"])
STANDARDS = st.sampled_from([None, ("k", {9: 1, 10: 3}), ("g", {"a": 0.3, "b": 0.7})])
few = settings(max_examples=settings().max_examples // 3)


@st.composite
def cases(draw):
    """A survey's makings, its oracle, and options that suit it."""
    table, design = draw(samples(EQUAL + UNEQUAL))
    kind, random = draw(st.sampled_from(KINDS)), Random(draw(st.integers(0, 2**32)))
    weight = Oracle(table, design).weight
    table = table | {"one": [1] * len(weight), "z": [random.gauss(0, 1) for _ in weight]}
    replicates, totals = [], None
    if "replicates" in kind:
        table["w"] = table["w"] if "weight" in design else weight
        replicates = [f"r{n}" for n in range(5)]
        table |= {name: [w * random.uniform(0.2, 1.8) for w in weight] for name in replicates}
        design = {"weight": "w", "stages": [{}]}
    if "calibrated" in kind:
        assume((weight > 0).sum() > 3)
        # The larger shift makes some weights negative.
        shift = draw(st.sampled_from([0.1, 0.9]))
        totals = {"one": 1.1 * weight.sum(), "z": weight @ table["z"] + shift * weight.sum()}
    optional = {
        "by": st.sampled_from(["g", ["k", "g"], "stratum1", "unit1"]),
        "where": st.just("keep"),
        "df": st.sampled_from([4.5] if replicates else ["domain", "strata", 4.5]),
        "listwise": st.just(True),
        "confidence": st.just(0.6),
    }
    options = draw(st.fixed_dictionaries({}, optional=optional))
    return (table, design, replicates, totals), options


@contextmanager
def opened(table, design, replicates, totals):
    ours = design_from(design)
    if replicates:
        ours = Design("w", replicates=Replicates(replicates, "bootstrap"))
    with survey_warnings(), Survey(pa.table(table), ours) as survey:
        if totals:
            survey = survey.calibrate({"z": totals["z"]}, population=totals["one"])
        yield survey, TableOracle(table, design, replicates, totals)


def near(value):
    """The oracle's derivatives and the limits' roots lose some digits. Its NaN is our null."""
    if not isinstance(value, float):
        return value
    return None if math.isnan(value) else pytest.approx(value, rel=1e-7, abs=1e-7)


def assert_figures(result, expected):
    rows, expected = rows_of(result), list(expected)
    assert len(rows) == len(expected)
    for row, wanted in zip(rows, expected, strict=True):
        for name, value in wanted.items():
            assert row[name] == near(value), f"{name} differs: {row} is not {wanted}"
        assert all(math.isfinite(value) for value in row.values() if isinstance(value, float))
        assert row["note"] or None not in (row["estimate"], row["se"], row["ci_low"]), row


@few
@given(cases(), INTERVALS, STANDARDS)
def test_proportions(case, interval, standard):
    makings, options = case
    names = ["x", "g", "keep"]
    with opened(*makings) as (survey, oracle):
        result = survey.proportion(names, interval=interval, standardize=standard, **options)
    estimates = oracle.rates("proportion", names, standard, **options)
    assert_figures(result, (oracle.row(each, interval, **options) for each in estimates))


@few
@given(cases(), INTERVALS, STANDARDS)
def test_means(case, interval, standard):
    makings, options = case
    names = ["y", "x"] if interval == "wald" else ["keep"]
    with opened(*makings) as (survey, oracle):
        result = survey.mean(names, interval=interval, standardize=standard, **options)
    estimates = oracle.rates("mean", names, standard, **options)
    assert_figures(result, (oracle.row(each, interval, **options) for each in estimates))


@few
@given(cases(), st.sampled_from(["sample", "domain"]))
def test_a_proportion_has_the_design_effect_of_a_mean(case, deff):
    makings, options = case
    with opened(*makings) as (survey, _):
        shares = rows_of(survey.proportion("y > 4", interval="wald", deff=deff, **options))
        means = rows_of(survey.mean("y > 4", deff=deff, **options))
    for share, mean in zip(shares[1::2], means, strict=True):
        assert share["deff"] == near(mean["deff"]), (share, mean)


@few
@given(cases(), st.sampled_from([[0.5], [0, 0.25, 0.9, 1]]), st.booleans(), st.booleans())
def test_quantiles(case, shares, by_replicate, interpolate):
    makings, options = case
    options |= {"interpolate": interpolate}
    with opened(*makings) as (survey, oracle):
        interval = "replicate" if by_replicate and oracle.replicates else "woodruff"
        result = survey.quantile(["y", "x"], shares, interval=interval, **options)
    assert_figures(result, oracle.quantiles(["y", "x"], shares, interval, **options))


@few
@given(cases(), st.sampled_from(["mean", "proportion"]), STANDARDS, st.randoms())
def test_contrasts_and_covariances(case, method, standard, random):
    makings, options = case
    names = ["y", "x"] if method == "mean" else ["keep", "k"]
    with opened(*makings) as (survey, oracle):
        estimates = list(oracle.rates(method, names, standard, **options))
        assume(len(estimates) > 1)
        pairs = [random.sample(range(len(estimates)), 2) for _ in range(3)]
        matrix = [np.bincount(pair, [2, -0.5], len(estimates)) for pair in pairs]
        result = getattr(survey, method)(names, standardize=standard, **options)
        contrasts, covariance = result.contrast(matrix), result.covariance()

    expected = []
    for i, j in pairs:
        a, b = estimates[i], estimates[j]
        both = Estimate(
            lambda w, a=a, b=b: 2 * a.function(w) - b.function(w) / 2,
            a.inside | b.inside,
            parts=(a, b),
        )
        variance = None
        if oracle.depends_on_domain:
            own = [oracle.variance(each.function, each.inside) for each in (a, b)]
            variance = 4 * own[0] + own[1] / 4 - 2 * oracle.covariance(a, b)
            variance = 0.0 if abs(variance) < 1e-15 * (1 + sum(np.abs(own))) else variance
        row = oracle.row(both, variance=variance, **options)
        expected.append({name: row[name] for name in ("estimate", "se", "ci_low", "df")})
        if np.isnan(oracle.row(a)["se"] + oracle.row(b)["se"]):
            assert np.isnan(covariance[i, j])
        else:
            assert covariance[i, j] == pytest.approx(oracle.covariance(a, b), rel=1e-7, abs=1e-9)
    assert_figures(contrasts, expected)


@few
@given(cases(), st.sampled_from([("g", "k"), ("x", "g")]))
def test_independence(case, names):
    makings, options = case
    where = {"where": "keep"} if "where" in options else {}
    with opened(*makings) as (survey, oracle):
        if expected := oracle.independence(*names, **where):
            found = vars(survey.independence(*names, **where))
            assert found == pytest.approx(expected, rel=1e-6, abs=1e-9)
        else:
            with refused(QueryError):
                survey.independence(*names, **where)


def expressions(oracle, member):
    """Each one's SQL and its estimate."""
    y, x, nine = oracle.numbers("y"), oracle.numbers("x"), oracle.having("k", 9)
    has_y, has_x = member & ~np.isnan(y), member & ~np.isnan(x)
    y, x = np.where(has_y, y, 0), np.where(has_x, x, 0)
    of_y, of_x, of_nine = (
        Estimate(mean_over(rows, values), rows)
        for rows, values in [(has_y, y), (has_x, x), (has_y & nine, y)]
    )

    def of_means(formula, *parts):
        inside = np.any([part.inside for part in parts], axis=0)
        return Estimate(lambda w: formula(*(p.function(w) for p in parts)), inside, parts=parts)

    return {
        "sum(y) / sum(x)": Estimate(lambda w: divide(w @ y, w @ x), has_y | has_x),
        "-avg(y) * avg(x) + 2": of_means(lambda y, x: 2 - y * x, of_y, of_x),
        "count(x) / count(*)": Estimate(lambda w: divide(w @ has_x, w @ member), member),
        "avg(y) FILTER (k = 9) - avg(y)": of_means(np.subtract, of_nine, of_y),
        "avg(y) FILTER (k = 9) / 2": Estimate(lambda w: of_nine.function(w) / 2, of_nine.inside),
        "sqrt(1 + avg(y) * avg(y))": of_means(lambda y: np.sqrt(1 + y * y), of_y),
        "ln(2 + exp(avg(x) / 9))": of_means(lambda x: np.log(2 + np.exp(x / 9)), of_x),
        "1.1 ^ avg(x) + avg(x) ^ 3": of_means(lambda x: 1.1**x + x**3, of_x),
    }


@few
@given(cases())
def test_expressions_under_rollup(case):
    makings, options = case
    options = {name: value for name, value in options.items() if name != "by"}
    where = options.pop("where", 1)
    with opened(*makings) as (survey, oracle):
        select = ", ".join(expressions(oracle, oracle.sampled))
        sql = f"SELECT {select} FROM survey WHERE {where} GROUP BY ROLLUP (g)"
        result = survey.query(sql, **options)
    valid = oracle.valid(["y", "x"]) if options.get("listwise") else oracle.sampled
    domains = [*oracle.domains("g", where), *oracle.domains(None, where)]
    expected = (
        keys | {"grouping": int(not keys)} | oracle.row(estimate, **options)
        for keys, member in domains
        for estimate in expressions(oracle, member & valid).values()
    )
    assert_figures(result, expected)
