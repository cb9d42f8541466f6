"""Each method's factors and variance, and the designs that it refuses."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import assert_rows, only_row, refused, rows_of, survey_of
from written_weights import factors_of

from sqlsurvey import DataError, Design, DesignError, Replicates, Stage, Survey, SurveyWarning
from sqlsurvey.variance.resampling import making
from sqlsurvey.variance.resampling.balanced import hadamard

pytestmark = pytest.mark.exhaustive


# Stratum 3 was taken whole. Units are out of order, and 10 is greater than 9 only as a number.
PAIRS = {
    "h": [1, 1, 2, 2, 3, 3, 1],
    "psu": [10, 9, 1, 2, 1, 2, 9],
    "N": [8, 8, 4, 4, 2, 2, 8],
    "w": [4.0, 3, 2, 5, 1, 1, 6],
    "y": [3.0, 1, 4, 1, 5, 9, 2],
}
DESIGN = {"weight": "w", "strata": "h", "cluster": "psu", "population": "N"}
UNEVEN = PAIRS | {"psu": [10, 9, 1, 2, 1, 2, 11]}
ALONE = PAIRS | {"psu": [10, 9, 1, 1, 1, 2, 9]}


def made(rows, method, design=DESIGN, **options):
    return survey_of(rows, **design).make_replicates(method, **options)


def test_jkn_drops_each_uncertain_unit(tmp_path):
    expected = [
        [1.5, 0, 1, 1, 1, 1, 1.5],
        [0, 1.5, 1, 1, 1, 1, 1.5],
        [1.5, 1.5, 1, 1, 1, 1, 0],
        [1, 1, 0, 2, 1, 1, 1],
        [1, 1, 2, 0, 1, 1, 1],
    ]
    survey = made(UNEVEN, "jkn")
    np.testing.assert_allclose(factors_of(survey, tmp_path), expected)
    weights, y = np.array(expected) * UNEVEN["w"], UNEVEN["y"]
    deviations = weights @ y / weights.sum(axis=1) - np.average(y, weights=UNEVEN["w"])
    coefficients = [(1 - 3 / 8) * 2 / 3] * 3 + [(1 - 2 / 4) / 2] * 2
    assert_rows(rows_of(survey.mean("y")), [{"se": (deviations**2 @ coefficients) ** 0.5, "df": 4}])


def test_jk1_ignores_strata(tmp_path):
    survey = made(UNEVEN, "jk1", {"weight": "w", "strata": "h", "cluster": "psu", "rate": 0.2})
    expected = (1 - np.eye(7)[[1, 0, 6, 2, 3, 4, 5]]) * 7 / 6
    np.testing.assert_allclose(factors_of(survey, tmp_path), expected)
    variance = 0.8 * 7 * np.var(np.multiply(UNEVEN["w"], UNEVEN["y"]), ddof=1)
    assert_rows(rows_of(survey.total("y")), [{"se": variance**0.5, "df": 4}])


def test_jk2_doubles_the_greater_id(tmp_path):
    expected = [[2, 0, 1, 1, 1, 1, 0], [1, 1, 0, 2, 1, 1, 1]]
    np.testing.assert_allclose(factors_of(made(PAIRS, "jk2"), tmp_path), expected)


@pytest.mark.parametrize(("method", "rho"), [("brr", None), ("fay", 0.3)])
def test_half_samples_are_balanced(method, rho, tmp_path):
    changes = factors_of(made(PAIRS, method, rho=rho), tmp_path) - 1
    sizes = (1 - (rho or 0)) * np.sqrt(1 - 2 / np.array(PAIRS["N"]))
    np.testing.assert_allclose(np.abs(changes), [sizes] * 4)
    np.testing.assert_allclose(changes[:, [1, 6, 3]], -changes[:, [0, 0, 2]])
    signs = np.column_stack([np.ones(4), np.sign(changes[:, [0, 2]])])
    assert (signs.T @ signs == 4 * np.eye(3)).all()


def test_hadamard_matrices_are_orthogonal():
    built = {n: m for n in [*range(1, 261), 2000] if (m := hadamard(n)) is not None}
    assert set(built) >= {1, 2, *range(4, 52, 4), *range(56, 92, 4), 2000}
    for order, matrix in built.items():
        assert (np.abs(matrix) == 1).all()
        assert (matrix.T @ matrix == order * np.eye(order)).all()


@pytest.mark.parametrize(("strata", "replicates"), [(1, 2), (4, 8), (79, 80), (80, 84)])
def test_brr_takes_the_least_order_above_the_strata(strata, replicates):
    rows = {"h": np.arange(2 * strata) // 2, "psu": np.arange(2 * strata)}
    survey = made(rows, "brr", {"weight": 1, "strata": "h", "cluster": "psu"})
    assert survey.check().replicates == replicates
    assert_rows(rows_of(survey.total("psu")), [{"se": strata**0.5, "df": strata}])


@pytest.mark.parametrize(
    ("method", "options"), [("jkn", {}), ("jk2", {}), ("brr", {}), ("fay", {"rho": 0.5})]
)
@pytest.mark.parametrize("cluster", ["psu", None])
def test_a_total_has_its_linearised_variance(method, options, cluster):
    rows = PAIRS if cluster else {name: values[:6] for name, values in PAIRS.items()}
    rows = rows | {"y": [np.nan, *rows["y"][1:]], "w": [*rows["w"][:2], 0, *rows["w"][3:]]}
    design = DESIGN | {"cluster": cluster, "weight": "w" if method in ("jkn", "brr") else None}
    expected, found = (
        rows_of(survey.total("y", by="y > 1", where="y < 9"))
        for survey in (survey_of(rows, **design), made(rows, method, design, **options))
    )
    assert_rows(found, [{k: row[k] for k in ("estimate", "se", "df", "n")} for row in expected])


def test_a_singleton_adds_nothing():
    with pytest.warns(SurveyWarning, match="h = 2.*counts as zero|counts as zero.*h = 2"):
        row = only_row(made(ALONE, "jkn").total("y"))
    assert row["se"] ** 2 == pytest.approx((1 - 2 / 8) * (15 - 12) ** 2)


# Town 3 was certain, and so was its block 1. Town 4 was certain at every stage.
NESTED = {
    "town": [1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3, 3, 3, 4, 4],
    "pi": [0.6] * 4 + [0.3] * 4 + [1.0] * 8,
    "side": [1] * 8 + [1, 1, 2, 2, 2, 2, 1, 1],
    "block": [1, 1, 2, 2] * 2 + [1, 1, 2, 2, 3, 3, 1, 1],
    "blocks": [5] * 8 + [1, 1, 4, 4, 4, 4, 1, 1],
    "homes": [6] * 14 + [2, 2],
    "w": np.arange(16) % 5 + 2.0,
    "y": np.arange(16) ** 2 % 11,
}
TOWNS = Stage(cluster="town", probability="pi", variance="brewer")
BLOCKS = Stage(strata="side", cluster="block", population="blocks")
PAIRWISE = [("jkn", {}), ("jk2", {}), ("brr", {}), ("fay", {"rho": 0.5})]


@pytest.mark.parametrize(("method", "options"), PAIRWISE)
def test_a_certain_unit_gives_way_to_its_own_strata_and_units(method, options):
    """With replacement and no correction, two units add their difference squared."""
    z = NESTED["w"] * NESTED["y"]
    gaps = [z[:4].sum() - z[4:8].sum(), z[10:12].sum() - z[12:14].sum(), z[8] - z[9]]
    stages = [TOWNS, BLOCKS, Stage(population="homes")]
    for depth in (1, 2, 3) if method == "jkn" else [3]:
        survey = made(NESTED, method, {"weight": "w", "stages": stages[:depth]}, **options)
        assert_rows(rows_of(survey.total("y")), [{"se": np.linalg.norm(gaps[:depth])}])


@pytest.mark.parametrize(("method", "options"), PAIRWISE)
def test_several_stages_take_no_correction(method, options):
    stages = [Stage(strata="h", cluster="psu", population="N"), Stage(population=9)]
    rows = {name: values * 2 for name, values in PAIRS.items()}
    rows["y"] = [*PAIRS["y"][:4], 7, 4, 2, *PAIRS["y"]]
    survey = made(rows, method, {"weight": "w", "stages": stages}, **options)
    variance = (24 - 30) ** 2 + (16 - 10) ** 2 + (7 - 5) ** 2 + (4 - 9) ** 2
    assert only_row(survey.total("y"))["se"] ** 2 == pytest.approx(variance)


POISSON = {"weight": "w", "stages": [Stage(probability=0.5, variance="poisson")]}
GIVEN = {"weight": "w", "replicates": Replicates(["N", "y"], "brr")}
MANY = {"w": np.ones(2002), "h": np.arange(2002) < 3, "y": np.arange(2002) ** 2}


@pytest.mark.parametrize(
    ("attempt", "phrases"),
    [
        (lambda: made(PAIRS, "sdr"), ["'bootstrap'", "not 'sdr'"]),
        (lambda: made(PAIRS, "fay"), ["needs rho"]),
        (lambda: made(PAIRS, "fay", rho=1), ["below 1"]),
        (lambda: made(PAIRS, "brr", rho=0.5), ["does not use rho"]),
        (lambda: made(PAIRS, "jkn", seed=1), ["draws nothing"]),
        (lambda: made(PAIRS, "bootstrap"), ["seed"]),
        (lambda: made(PAIRS, "bootstrap", seed=1.5), ["seed", "1.5"]),
        (lambda: made(PAIRS, "bootstrap", seed=1, count=1), ["from 2"]),
        (lambda: made(PAIRS, "bootstrap", seed=1, count=2001), ["2,000"]),
        (lambda: made(UNEVEN, "brr"), ["two units", "h = 1"]),
        (lambda: made(UNEVEN, "jk2"), ["two units", "h = 1"]),
        (lambda: made(PAIRS, "jk1"), ["one sampling rate", "h = 1", "h = 3"]),
        (lambda: made(PAIRS, "jkn", POISSON), ["Poisson"]),
        (lambda: made(PAIRS, "bootstrap", POISSON, seed=1), ["Poisson"]),
        (lambda: made(ALONE, "jkn", DESIGN | {"singleton": "center"}), ["'center'", "h = 2"]),
        (lambda: made(ALONE, "jkn", DESIGN | {"singleton": "average"}), ["'average'", "h = 2"]),
        (lambda: made(ALONE, "jkn", DESIGN | {"singleton": "error"}), ["h = 2"]),
        (lambda: made(PAIRS, "jkn", DESIGN | {"population": 2}), ["too few units"]),
        (lambda: made(PAIRS, "jkn", GIVEN), ["already"]),
        (lambda: made(PAIRS, "jkn").make_replicates("brr"), ["already"]),
        (lambda: survey_of(PAIRS, **DESIGN).trim(upper=5).make_replicates("jkn"), ["Reorder"]),
        (lambda: made(MANY, "jk1", {"weight": "w"}), ["2,002", "2,000", "'bootstrap'"]),
        (
            lambda: made({"y": np.arange(50_001)}, "bootstrap", {"weight": 1}, seed=1, count=2000),
            ["100,000,000 factors"],
        ),
    ],
)
def test_refusals(attempt, phrases):
    with refused(DesignError, *phrases):
        attempt()


def test_a_large_sample_is_refused_before_its_units_are_read(monkeypatch):
    monkeypatch.setattr(making, "_QUICKLY_READ", 100)
    monkeypatch.delattr(making, "read_units")
    with refused(DesignError, "2,002 replicates"):
        made(MANY, "jkn", {"weight": "w"})


def test_certain_units_do_not_count_toward_the_limit():
    design = {"weight": "w", "strata": "h", "population": "CASE WHEN h THEN 6 ELSE 1999 END"}
    variance = 0.5 * 3 * np.var([0, 1, 4], ddof=1)
    assert only_row(made(MANY, "jkn", design).total("y"))["se"] ** 2 == pytest.approx(variance)


def test_the_most_replicates():
    y = np.random.default_rng(1).normal(size=2000)
    row = only_row(made({"y": y}, "jk1", {"weight": 3}).mean("y"))
    assert row["se"] ** 2 == pytest.approx(y.var(ddof=1) / 2000, rel=1e-9)


@pytest.mark.parametrize(
    ("cluster", "change"),
    [
        ("psu", {"psu": [10, 9, 1, 3, 1, 2, 9]}),
        ("psu", {"psu": [10, 9, 1, 2, 1, 2, 8]}),
        ("psu", {"N": [9, 9, 4, 4, 2, 2, 9], "w": [5.0, 4, 2, 5, 1, 1, 7]}),
        (None, {"h": [1, 1, 2, 2, 3, 3, 2], "N": [8, 8, 4, 4, 2, 2, 4]}),
    ],
)
def test_a_later_change_in_the_data_is_refused(cluster, change, tmp_path):
    path = tmp_path / "sample.parquet"
    pq.write_table(pa.table(PAIRS), path)
    survey = Survey(path, Design(**DESIGN | {"cluster": cluster})).make_replicates("jkn")
    pq.write_table(pa.table(PAIRS | change), path)
    with refused(DataError, "has changed", "replicates"):
        survey.total("y")
