"""Splines, curves, subgroups, predictions, cohorts and quantile groups."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import special
from support import assert_rows, only_row, refused, rows_of, survey_warnings

from sqlsurvey import DataError, Design, QueryError, Survey, run_sql

pytestmark = pytest.mark.exhaustive


RANDOM, N = np.random.default_rng(8), 120
X, W = RANDOM.uniform(0, 10, N).round(1), RANDOM.integers(1, 5, N)
G, K = np.arange(N) % 2, np.arange(N) % 3
Y = np.sin(X / 2) + G * X / 9 + RANDOM.normal(size=N)
ROWS = {"x": X, "w": W, "g": G, "k": K, "y": Y, "c": np.arange(N) // 4}
SURVEY = Survey(pa.table(ROWS), Design("w", cluster="c"), threads=1)


def quantile(share, rows=True):
    return np.quantile(np.repeat(X, W * rows), share, method="inverted_cdf")


def basis(x, knots):
    def cube(knot):
        return np.maximum(x - knot, 0) ** 3

    *inner, a, b = knots
    rest = (cube(t) - (cube(a) * (b - t) - cube(b) * (a - t)) / (b - a) for t in inner)
    return np.column_stack([x, *(column / (b - knots[0]) ** 2 for column in rest)])


def least_squares(*columns, rows=True):
    root = np.sqrt(W * rows)
    return np.linalg.lstsq(np.column_stack([np.ones(N), *columns]) * root[:, None], Y * root)[0]


def estimates(result):
    return [row["estimate"] for row in rows_of(result)]


def test_knots_and_the_curve_are_found_once_for_all_domains():
    knots, ref = quantile([0.05, 0.35, 0.65, 0.95]), quantile(0.5)
    model = SURVEY.regress("y ~ rcs(x, 4)", by="g")
    assert model.to_arrow()["term"].to_pylist()[:4] == ["Intercept", "x", "x'", "x''"]
    each = [least_squares(basis(X, knots), rows=g == G) for g in (0, 1)]
    np.testing.assert_allclose(estimates(model), np.ravel(each), rtol=1e-8)
    steps = basis(np.linspace(*quantile([0.01, 0.99]), 50), knots) - basis(np.array([ref]), knots)
    expected = np.concatenate([steps @ one[1:] for one in each])
    np.testing.assert_allclose(estimates(model.curve("x")), expected, rtol=1e-7)


def test_a_polynomials_curve_is_a_contrast():
    model = SURVEY.regress("y ~ x + I(x * x) + g")
    at_five, at_ref = rows_of(model.curve("x", [5, 2], ref=2))
    expected = only_row(model.contrast({"a": {"x": 3, "I(x * x)": 21}}))
    assert (at_five["x"], at_five["se"]) == (5, pytest.approx(expected["se"]))
    assert (at_ref["estimate"], at_ref["ci_low"], at_ref["ci_high"]) == (0, 0, 0)
    for formula in ("y ~ x * g", "y ~ x + I(x * g)", "y ~ x + C(x > 5)", "y ~ x + offset(x / 2)"):
        with refused(QueryError, "no one curve"):
            SURVEY.regress(formula).curve("x", 1, ref=0)


def test_a_curve_keeps_its_coefficients_flags():
    model = SURVEY.regress("y ~ x", by={"few": "c < 5"}, reliability="dhs")
    assert [row["flag"] for row in rows_of(model.curve("x", 5, ref=2))] == [None, "suppress"]


def test_a_splines_tests():
    model = SURVEY.regress("y ~ rcs(x, [1, 4, 6, 9]) * C(g)")
    assert model.test("x") == model.test("rcs(x, 4)")
    assert [model.test(t, nonlinear=n).df1 for t in ("x", "x:g") for n in (False, True)] == [
        3,
        2,
    ] * 2
    with refused(QueryError, "coincide"):
        SURVEY.regress("y ~ rcs(k, 5)")
    with refused(QueryError, "3 to 7"):
        SURVEY.regress("y ~ rcs(x, 2)")


def test_subgroups_are_the_separate_fits():
    found = rows_of(SURVEY.regress("y ~ x + g").subgroups("x", ["g", "k"]))
    assert [(row["breakdown"], row["group"]) for row in found][1:3] == [("g", "1"), ("k", "0")]
    expected = [least_squares(X, rows=g == G)[1] for g in (0, 1)]
    expected += [least_squares(X, G, rows=k == K)[1] for k in (0, 1, 2)]
    assert [row["estimate"] for row in found] == pytest.approx(expected)
    # A model with every interaction has the same coefficients, and so the same test.
    assert found[0]["p_interaction"] == pytest.approx(SURVEY.regress("y ~ x * g").test("x:g").p)
    assert found[2]["p_interaction"] == pytest.approx(
        SURVEY.regress("y ~ (x + g) * C(k)").test("x:k").p
    )


def test_subgroups_take_the_coefficients_off_the_degrees_of_freedom_once():
    found = SURVEY.regress("y ~ x + C(k)", df="residual").subgroups("x", "g")
    assert [row["df"] for row in rows_of(found)] == [29 + 1 - 4] * 2


@pytest.mark.parametrize(
    ("family", "link"), [("logistic", special.expit), ("probit", special.ndtr)]
)
def test_predictions_are_written(family, link, tmp_path):
    survey = SURVEY.with_columns({"gap": "nullif(x, 9.9)", "b": "y > 0 OR k = 2"})
    with survey_warnings():
        model = survey.regress("b ~ gap + C(k)", family=family, by="g")
    model.predict("p").write(tmp_path / "p.parquet")
    b = np.nan_to_num(np.array(estimates(model), float)).reshape(2, 4)[G]
    expected = np.where(K == 2, 1, link(b[:, 0] + b[:, 1] * X + b[:, 2] * (K == 1)))
    found = pq.read_table(tmp_path / "p.parquet")["p"].to_numpy()
    np.testing.assert_allclose(found, np.where(X == 9.9, np.nan, expected), rtol=1e-12)


@pytest.mark.parametrize("lacking", [0, 2])
def test_only_rows_that_the_model_determines_have_predictions(lacking, tmp_path):
    survey = SURVEY.with_columns({"level": "(k / 10)::FLOAT", "year": "2019 + (x > 9)::INT"})
    with survey_warnings():
        model = survey.regress(
            "y ~ x + I(2 * x + 1) + C(level) + year",
            by="g",
            where=f"g = 0 OR (k <> {lacking} AND x <= 9)",
        )
    model.predict("p").write(tmp_path / "p.parquet")
    found = pq.read_table(tmp_path / "p.parquet")["p"].to_numpy()
    fitted = (G == 1) & (lacking != K) & (X <= 9)
    b = least_squares(X, K == 1, rows=fitted)
    expected = np.where(fitted, b[0] + b[1] * X + b[2] * (K == 1), np.nan)
    np.testing.assert_allclose(found[G == 1], expected[G == 1], rtol=1e-9)
    assert not np.isnan(found[G == 0]).any()


def test_predictions_for_too_many_domains_are_refused():
    rows = pa.table({"g": np.arange(6000) // 3, "x": np.arange(6000) % 3, "y": np.arange(6000) % 7})
    with refused(QueryError, "fewer domains"):
        Survey(rows, Design(1)).regress("y ~ x", by="g").predict("p")


def test_predictions_make_classes_and_no_estimates():
    scored = (
        SURVEY.regress("y > -1 ~ x", family="logistic").predict("p").ntile("p", 3, name="third")
    )
    assert only_row(scored.nonresponse("y > -1", by="third").count())["estimate"] == pytest.approx(
        W.sum()
    )
    for call in (lambda: scored.mean("p"), lambda: scored.query("SELECT avg(2 * p) FROM survey")):
        with refused(QueryError, "margins"):
            call()


def test_mean_predictions_by_a_predictor_are_its_means():
    found = SURVEY.regress("y ~ x + C(k)", by="g").margins(by="k")
    for ours, mean in zip(rows_of(found), rows_of(SURVEY.mean("y", by=["g", "k"])), strict=True):
        assert (ours["estimate"], ours["se"]) == pytest.approx((mean["estimate"], mean["se"]))


def test_a_cohort_and_its_quantile_groups():
    cohort = SURVEY.subset({"Not the first": "k > 0", "Large": "x / k > 1"})
    kept = (K > 0) & (X > K)
    assert cohort.check().flow == (("Not the first", 80), ("Large", kept.sum()))
    assert_rows(rows_of(cohort.mean("y")), rows_of(SURVEY.mean("y", where="k > 0 AND x > k")))
    assert "Not the first and Large" in str(cohort.mean("y"))
    low, high = quantile([1 / 3, 2 / 3], kept)
    found = rows_of(cohort.ntile("x", 3, name="third").count(by="third"))
    labels = [f"1 (≤ {low:g})", f"2 (> {low:g} to {high:g})", f"3 (> {high:g})"]
    assert [row["third"] for row in found] == labels
    assert found[0]["estimate"] == W[kept & (low >= X)].sum()
    terms = cohort.ntile("x", 3, name="third").regress("y ~ third").to_arrow()["term"].to_pylist()
    assert terms[1:] == [f"third[{label}]" for label in labels[1:]]
    with refused(DataError, "empty"):
        SURVEY.ntile("k", 4, name="quarter")


def test_from_sql():
    script = """
        CREATE VIEW cohort AS FROM ntile(subset(s, 'k > 0'), 'x', 2, name := 'half');
        FROM regress(cohort, 'y ~ rcs(x, 3)', curve := 'x', "at" := [2, 8], ref := 5, exp := true)
    """
    model = SURVEY.regress("y ~ rcs(x, 3)", where="k > 0")
    assert_rows(
        run_sql(script, s=SURVEY).to_pylist(), rows_of(model.curve("x", [2, 8], ref=5).exp())
    )
