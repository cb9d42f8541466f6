"""Quantiles of tied values, and interpolated ones."""

import numpy as np
import pyarrow as pa
import pytest
from scipy.special import stdtrit
from servers import on_every_engine
from support import assert_rows, only_row, rows_of, survey_of
from table_oracle import TableOracle

from sqlsurvey import Design, Replicates, Survey

# A scale of five points, whose shares up to each are 0.1, 0.3, 0.7, 0.9 and 1.
SCALE = np.repeat([1, 2, 3, 4, 5], [10, 20, 40, 20, 10])


def on_the_lines(y, q):
    """The interpolated quantile of a simple random sample, with its limits and se."""
    values, counts = np.unique(y, return_counts=True)
    shares, t = np.cumsum(counts) / len(y), stdtrit(len(y) - 1, 0.975)
    value = np.interp(q, shares, values)
    before = np.concatenate([[values[0] - 1], values[:-1]])
    counted = np.clip((value - before) / (values - before), 0, 1)[np.searchsorted(values, y)]
    s = counted.std(ddof=1) / np.sqrt(len(y))
    low, high = np.interp([q - t * s, q + t * s], shares, values)
    return {"estimate": value, "ci_low": low, "ci_high": high, "se": (high - low) / 2 / t}


@pytest.fixture(scope="module")
def scale():
    return survey_of({"y": SCALE}, weight=7)


def test_a_heaped_quantile_has_limits_about_q_and_no_se(scale):
    rows = rows_of(scale.quantile("y", [0.35, 0.5, 0.69]))
    # s is 0.046, so the bands are 0.35 ± 0.09, 0.5 ± 0.09, and 0.7 ± 0.09 about F̂.
    limits = [(2, 3), (3, 3), (3, 4)]
    nulls = dict.fromkeys(["se", "cv", "moe"])
    assert_rows(rows, [{"estimate": 3, "ci_low": a, "ci_high": b} | nulls for a, b in limits])
    assert all("interpolate" in row["note"] for row in rows)


def test_the_lower_limit_takes_the_error_of_the_share_below_the_estimate():
    """The share up to 5 is 1, with no error. That below it has 0.03, which reaches down to 4."""
    row = only_row(survey_of({"y": SCALE}, weight=7).quantile("y", 0.93))
    assert_rows([row], [{"estimate": 5, "ci_low": 4, "ci_high": 5, "se": None}])


def test_what_is_built_on_it_has_none_either(scale):
    gap = scale.quantile("y", [0.25, 0.5]).contrast([-1, 1])
    arithmetic = scale.query("SELECT 2 * median(y), avg(y) - median(y) FROM survey")
    expected = [{"estimate": value, "se": None, "ci_low": None} for value in (1, 6, 0)]
    assert_rows(rows_of(gap) + rows_of(arithmetic), expected)


@pytest.mark.parametrize("interpolate", [False, True])
def test_a_census_has_its_quantiles_exactly(interpolate):
    row = only_row(survey_of({"y": SCALE}, population=100).quantile("y", interpolate=interpolate))
    value = 2.5 if interpolate else 3
    assert_rows([row], [{"estimate": value, "se": 0, "ci_low": value, "ci_high": value}])


@on_every_engine
def test_interpolation_reads_the_lines_between_neighbouring_values(source):
    survey, shares = Survey(source(pa.table({"y": SCALE**2})), Design(7)), [0.12, 0.3, 0.5, 0.8]
    rows = rows_of(survey.quantile("y", shares, interpolate=True))
    assert [row["estimate"] for row in rows] == pytest.approx([1.3, 4, 6.5, 12.5])
    assert_rows(rows, [on_the_lines(SCALE**2, q) for q in shares])


def test_below_the_first_point_it_is_the_least_value(scale):
    rows = rows_of(scale.quantile("y", [0, 0.05, 1], interpolate=True))
    assert [row["estimate"] for row in rows] == [1, 1, 5]


def test_quantile_cont_interpolates(scale):
    rows = rows_of(scale.query("SELECT quantile_cont(y, [0.5, 0.8]) FROM survey"))
    assert_rows(rows, [on_the_lines(SCALE, q) for q in (0.5, 0.8)])
    doubled = only_row(scale.query("SELECT 2 * quantile_cont(y, 0.5) FROM survey"))
    assert_rows([doubled], [{"estimate": 5, "se": 2 * rows[0]["se"]}])


@pytest.mark.parametrize("interpolate", [False, True])
@pytest.mark.parametrize("interval", [None, "woodruff", "replicate"])
def test_domains_and_replicates(interval, interpolate):
    random, names = np.random.default_rng(5), [f"r{n}" for n in range(6)] * bool(interval)
    w, g = random.uniform(5, 9, 120), np.arange(120) % 3
    rows = {"w": w, "g": g, "c": np.arange(120) // 6}
    rows |= {"y": random.integers(0, np.array([4, 12, 40])[g]) * (g + 1)}
    rows |= {name: w * random.choice([0, 1, 2], 120) for name in names}
    rows = {name: values.tolist() for name, values in rows.items()}
    plan = {"replicates": Replicates(names, "bootstrap")} if names else {"cluster": "c"}
    arguments = [0.3, 0.5], interval or "woodruff"
    options = {"by": "g", "interpolate": interpolate, "confidence": 0.8}
    found = survey_of(rows, weight="w", **plan).quantile(
        "y", arguments[0], interval=arguments[1], **options
    )
    oracle = TableOracle(rows, {"weight": "w", "stages": [{"cluster": "c"}]}, names)
    expected = [
        {name: None if value != value else value for name, value in row.items()}
        for row in oracle.quantiles(["y"], *arguments, **options)
    ]
    assert any(row["se"] is None for row in expected) != interpolate
    assert_rows(rows_of(found), expected)


@pytest.mark.parametrize(
    "step", [0.01, *(pytest.param(s, marks=pytest.mark.slow) for s in (1e-6, 0.5))]
)
def test_a_large_sample_that_is_sorted_only_near_its_quantiles(step):
    y = np.round(np.random.default_rng(1).lognormal(size=210_000) / step) * step
    survey, shares = survey_of({"y": y}, weight=3), [0.25, 0.9]
    found = survey.quantile("y", shares, interpolate=True)
    assert_rows(rows_of(found), [on_the_lines(y, q) for q in shares], rel=1e-7)
    value, t = np.quantile(y, 0.9, method="inverted_cdf"), stdtrit(len(y) - 1, 0.975)
    (share, s), (below, s_below) = (
        (is_in.mean(), is_in.std(ddof=1) / np.sqrt(len(y))) for is_in in (y <= value, y < value)
    )
    is_past = share - 0.9 > s / 2
    ends = [0.9 - t * max(s, s_below), 0.9 + t * s] if is_past else [share - t * s, share + t * s]
    low, high = np.quantile(y, ends, method="inverted_cdf")
    se = None if share - below > 2 * t * s else (high - low) / 2 / t
    expected = {"estimate": value, "ci_low": low, "ci_high": high, "se": se}
    assert_rows(rows_of(survey.quantile("y", 0.9)), [expected])
