"""Sample sizes, allocation and icc, against arithmetic and textbook examples."""

import math
from statistics import NormalDist

import numpy as np
import pyarrow as pa
import pytest
from support import assert_rows, only_row, refused, survey_of

from sqlsurvey import DataError, DesignError, QueryError, Stage, planning

Z = NormalDist().inv_cdf(0.975)
TOWNS = {"population": [155, 62, 93], "sd": [5.946, 15.24, 9.36], "cost": [9, 9, 16]}


def allocated(table, **options):
    return planning.allocate(pa.table(table), **options)["n"].to_pylist()


@pytest.mark.parametrize(
    ("margin", "options", "n"),
    [
        (0.03, {"proportion": 0.5}, 1068),
        (0.03, {"proportion": 0.5, "population": 1251}, 576),
        (0.03, {"proportion": 0.5, "confidence": 0.99}, 1844),
        (2, {"sd": 15, "deff": 1.5, "response_rate": 0.8}, 406),
        (0.03, {"proportion": 0.5, "population": 100, "response_rate": 0.5}, 100),
        (Z / 10, {"sd": 1}, 100),
    ],
)
def test_a_sample_size(margin, options, n):
    assert planning.sample_size(margin, **options) == n


@pytest.mark.parametrize(
    ("margin", "options", "phrase"),
    [
        (1, {}, "sd"),
        (0.1, {"sd": 1, "proportion": 0.5}, "one of"),
        (0, {"sd": 1}, "margin"),
        (3, {"proportion": 0.5}, "0.03"),
        (0.03, {"proportion": 50}, "proportion"),
        (1, {"sd": math.nan}, "sd"),
        (1, {"sd": 1, "response_rate": 80}, "response_rate"),
        (1, {"sd": 1, "confidence": 95}, "confidence"),
    ],
)
def test_a_sample_size_is_refused(margin, options, phrase):
    with refused(QueryError, phrase):
        planning.sample_size(margin, **options)


def test_the_formulas_for_clusters():
    assert planning.cluster_size(cluster_cost=400, element_cost=25, icc=0.1) == pytest.approx(12)
    assert planning.design_effect(cluster_size=21, icc=0.05) == pytest.approx(2)
    with refused(QueryError, "icc"):
        planning.cluster_size(cluster_cost=400, element_cost=25, icc=0)


@pytest.mark.parametrize(
    ("table", "options", "sizes"),
    [
        (TOWNS, {"n": 40}, [20, 8, 12]),
        (TOWNS, {"n": 100, "method": "neyman"}, [34, 34, 32]),
        (TOWNS, {"n": 100, "method": "optimal"}, [37, 37, 26]),
        (TOWNS, {"n": 62, "method": "equal"}, [21, 21, 20]),
        (TOWNS, {"n": 200, "method": "equal"}, [69, 62, 69]),
        (TOWNS, {"n": 310, "method": "neyman"}, [155, 62, 93]),
        # 16.92, 17.35 and 11.98. What is left after the third is too little for another.
        (TOWNS, {"budget": 600, "fixed_cost": 100, "method": "optimal"}, [17, 17, 12]),
        (TOWNS, {"budget": 1e6}, [155, 62, 93]),
        # 50, 2 and 2.5: a stratum with no remainder is not rounded up.
        ({"population": [100, 4, 5], "cost": [1, 1, 100]}, {"budget": 302}, [50, 2, 2]),
        ({"population": [10, 30, 10, 30]}, {"n": 12, "minimum": 1}, [2, 5, 1, 4]),
        # The large stratum needs 1 / ((0.1 / Z)² / 0.9998 + 1 / 100,000) = 382.6 units.
        ({"population": [10, 100_000], "sd": [1, 1]}, {"margin": 0.1, "minimum": 0}, [1, 383]),
        ({"population": [1, 5, 1000]}, {"n": 20}, [1, 2, 17]),
        (
            {"population": [10, 500, 500], "sd": [900, 1, 1]},
            {"n": 51, "method": "neyman"},
            [10, 21, 20],
        ),
        ({"population": [10, 50], "sd": [1, 0]}, {"n": 30, "method": "neyman"}, [10, 20]),
    ],
)
def test_an_allocation(table, options, sizes):
    assert allocated(table, **options) == sizes


@pytest.mark.parametrize("method", ["equal", "proportional", "neyman", "optimal"])
def test_a_margin_is_reached_with_the_size_that_the_stratified_variance_gives(method):
    population, sd, cost = map(np.array, TOWNS.values())
    pull = {"equal": np.ones(3), "proportional": population, "neyman": population * sd}
    pull = pull.get(method, population * sd / cost**0.5)
    squares = (population * sd / 310) ** 2
    least = squares @ (pull.sum() / pull) / ((2 / Z) ** 2 + squares @ (1 / population))
    sizes = np.array(allocated(TOWNS, margin=2, method=method))
    assert Z * math.sqrt(squares @ (1 / sizes - 1 / population)) <= 2
    assert sizes.sum() == math.ceil(least)


def test_an_allocation_keeps_the_table(tmp_path):
    (tmp_path / "strata.csv").write_text("state,Population,n\n06,30,1\n01,10,1\n")
    table = planning.allocate(tmp_path / "strata.csv", n=8)
    assert table.to_pydict() == {"state": ["06", "01"], "Population": [30, 10], "n": [6, 2]}


@pytest.mark.parametrize(
    ("table", "options", "error", "phrase"),
    [
        (TOWNS, {"n": 311}, QueryError, "310"),
        (TOWNS, {"n": 5}, QueryError, "6"),
        (TOWNS, {"n": 40.5}, QueryError, "whole"),
        (TOWNS, {"budget": 70, "fixed_cost": 10}, QueryError, "78"),
        (TOWNS, {"n": 40, "margin": 1}, QueryError, "one of"),
        (TOWNS, {"n": 40, "method": "best"}, QueryError, "neyman"),
        ({"population": [5, 5]}, {"n": 4, "method": "neyman"}, DataError, "sd"),
        ({"population": [5, None, -1]}, {"n": 4}, DataError, "2 rows"),
    ],
)
def test_an_allocation_is_refused(table, options, error, phrase):
    with refused(error, phrase):
        allocated(table, **options)


def with_moments(n, mean, sd):
    values = np.arange(n) - (n - 1) / 2
    return mean + sd * values / values.std(ddof=1)


def test_the_television_example_has_the_corrected_lower_limit():
    n = allocated(TOWNS, n=40)
    y = np.concatenate([*map(with_moments, n, [33.9, 25.125, 19], TOWNS["sd"])])
    table = {"y": y, "size": np.repeat(TOWNS["population"], n)}
    row = only_row(survey_of(table, strata="size", population="size").mean("y"))
    assert [round(row["estimate"], 1), round(row["se"], 2), row["df"]] == [27.7, 1.40, 37]
    assert round(row["ci_low"], 2) == 24.83


def test_the_homework_example_has_the_corrected_degrees_of_freedom():
    y = np.concatenate([with_moments(20, 1.5, 1), with_moments(7, 32 / 7, 1)])
    table = {"y": y, "size": np.repeat([193, 67], [20, 7])}
    row = only_row(survey_of(table, strata="size", population="size").total("y"))
    assert (round(row["estimate"], 4), row["df"]) == (595.7857, 25)


def test_the_school_example_has_the_corrected_variance():
    y = [7, 8, 3, 6, 9, 1, 3, 6, 2, 6, 10, 9, 5, 6]
    table = {"y": y, "pupils": np.repeat([28, 14, 25], [5, 4, 5])}
    stages = [Stage(cluster="pupils", population=8), Stage(population="pupils")]
    total = survey_of(table, stages=stages).total("y")
    assert only_row(total)["estimate"] == pytest.approx(1084.8)
    parts = [{"variance": 87686.4}, {"variance": 3509.26}]
    assert_rows(total.components().to_pylist(), parts, rel=1e-6)


@pytest.mark.parametrize("shift", [0, 1e9])
def test_icc_is_weighted_and_counts_valid_rows_in_nested_clusters(shift):
    y, w = np.array([1, 3, 5, 7, 8, 2, 6.0]), np.array([1, 2, 3, 1, 2, 5, 1.0])

    def squares(part):
        return w[part] @ (y[part] - np.average(y[part], weights=w[part])) ** 2

    within = squares(slice(2)) + squares(slice(2, 5)) + squares(slice(5, 7))
    table = {
        "h": [1, 1, 1, 1, 1, 2, 2, 2, 2],
        "c": [1, 1, 2, 2, 2, 1, 1, 2, 1],
        "y": [*y + shift, None, 99],
        "w": [*w, 1, 0],
    }
    icc = survey_of(table, weight="w", strata="h", cluster="c").icc("y")
    assert icc == pytest.approx(1 - 7 / 4 * within / squares(slice(7)), rel=1e-7)


def test_icc_is_refused_where_it_is_undefined():
    table = {"c": [1, 1, 2, 2], "flat": [0.1] * 4, "lone": [1, None, 2, None]}
    with refused(DesignError, "cluster"):
        survey_of(table, weight=3).icc("c")
    for variable, phrase in [("flat", "vary"), ("lone", "two valid rows")]:
        with refused(QueryError, variable, phrase):
            survey_of(table, weight=3, cluster="c").icc(variable)
