"""Sums that are a matrix product: both forms against NumPy, and the work that they must save."""

import numpy as np
import pyarrow as pa
import pytest

from sqlsurvey import Design, Replicates, Survey
from sqlsurvey.core import streamed_products
from sqlsurvey.engines.duckdb import DuckDBSession

pytestmark = pytest.mark.exhaustive


ROWS = 2000
RANDOM = np.random.default_rng(5)
X = np.column_stack([np.ones(ROWS), RANDOM.normal(size=(ROWS, 11))])
Y = X[:, 1] + RANDOM.logistic(size=ROWS)
VALUES = Y + RANDOM.normal(size=(4, ROWS))
"""Plausible values."""
GROUP, OTHER = RANDOM.integers(0, 3, (2, ROWS))
CLUSTER = RANDOM.integers(0, 20, ROWS)
IS_NULL, IS_NAN, IS_ZERO = RANDOM.random((3, ROWS)) < 0.05
HAS_Y = ~IS_NULL & ~IS_NAN
W = RANDOM.uniform(5, 15, ROWS) * RANDOM.choice([0, 1, 2], (7, ROWS))
"""The weight, and then its replicates. Some rows have a weight in the replicates alone."""
W[0] = np.where(IS_ZERO, 0, RANDOM.uniform(5, 15, ROWS))
TABLE = pa.table(
    {"w": W[0], "g": GROUP, "other": OTHER, "cluster": CLUSTER}
    | {"y": pa.array(np.where(IS_NAN, np.nan, Y), mask=IS_NULL), "high": (Y > 0).astype(int)}
    | {f"w{k}": W[k] for k in range(1, len(W))}
    | {f"x{k}": X[:, k] for k in range(1, X.shape[1])}
    | {f"pv{k}": values for k, values in enumerate(VALUES, 1)}
)
REPLICATED = Design("w", replicates=Replicates(r"w\d", "brr"))
CLUSTERED = Design("w", cluster="cluster")


@pytest.fixture(params=["streamed", "in pieces", "in SQL"])
def form(request, monkeypatch):
    monkeypatch.setattr(DuckDBSession, "is_local", request.param != "in SQL")
    if request.param == "in pieces":
        monkeypatch.setattr(streamed_products, "_BATCH_VALUES", 2**12)
        monkeypatch.setattr(streamed_products, "_SLICE_VALUES", 1)


def assert_figures(result, estimates, variances):
    table = result.to_arrow()
    np.testing.assert_allclose(table["estimate"], np.ravel(estimates), rtol=1e-7)
    np.testing.assert_allclose(table["se"], np.sqrt(np.ravel(variances)), rtol=1e-7)


def replicated(estimate):
    """The estimates that a function of the weights gives, and their variances."""
    full, *others = (np.array(estimate(w)) for w in W)
    return full, np.mean((others - full) ** 2, axis=0)


def least_squares(x, y, w):
    return np.linalg.solve(x.T * w @ x, x.T * w @ y)


def solved(x, w, totals, mean, slope):
    """The b for which Σ w·x·mean(x·b) gives the totals."""
    b = np.zeros(x.shape[1])
    for _ in range(15):
        fitted = mean(x @ b)
        b += np.linalg.solve(x.T * (w * slope(fitted)) @ x, totals - x.T @ (w * fitted))
    return b


def statements(result):
    return result.sql.count(";\n")


def test_linear_models_by_domain_leave_out_missing_and_filtered_rows(form):
    def fits(w):
        kept = w * HAS_Y * (OTHER > 0)
        return [least_squares(X[:, :3], Y, kept * (g == GROUP)) for g in range(3)]

    model = Survey(TABLE, REPLICATED).regress("y ~ x1 + x2", by="g", where="other > 0")
    assert_figures(model, *replicated(fits))


def test_a_logistic_model_is_fitted_again_for_each_replicate(form):
    def fit(w):
        x = X[:, :3]
        return solved(x, w, x.T * w @ (Y > 0), lambda e: 1 / (1 + np.exp(-e)), lambda p: p - p * p)

    model = Survey(TABLE, REPLICATED).regress("high ~ x1 + x2", family="logistic")
    assert_figures(model, *replicated(fit))


def test_a_model_of_many_products_has_the_sandwich_variance(form):
    w = W[0] * HAS_Y
    b = least_squares(X, Y, w)
    scores = X * (w * (Y - X @ b))[:, None] @ np.linalg.inv(X.T * w @ X)
    totals = np.eye(20)[CLUSTER].T @ scores
    model = Survey(TABLE, CLUSTERED).regress("y ~ " + " + ".join(f"x{k}" for k in range(1, 12)))
    assert_figures(model, b, 20 * totals.var(axis=0, ddof=1))


def test_each_replicate_is_raked_to_numeric_totals(form):
    def totals(w):
        x = X[:, :3]
        raked = w * np.exp(x @ solved(x, w, [20_000, 900, -400], np.exp, lambda g: g))
        return np.bincount(GROUP, raked * HAS_Y * Y)

    survey = Survey(TABLE, REPLICATED)
    raked = survey.calibrate({"x1": 900, "x2": -400}, population=20_000, method="raking")
    assert_figures(raked.total("y", by="g"), *replicated(totals))


def test_imputations_side_by_side_follow_rubins_rules(form):
    fits = [replicated(lambda w, y=y: least_squares(X[:, :2], y, w)) for y in VALUES]
    estimates, variances = np.swapaxes(fits, 0, 1)
    pooled = variances.mean(axis=0) + (1 + 1 / 4) * estimates.var(axis=0, ddof=1)
    model = Survey(TABLE, REPLICATED).imputed({"score": r"pv\d"}).regress("score ~ x1")
    assert_figures(model, estimates.mean(axis=0), pooled)


@pytest.mark.parametrize("form", ["in pieces"], indirect=True)
def test_the_pieces_are_several_batches_of_several_slices(form, monkeypatch):
    lengths, batch_sums = [], streamed_products._batch_sums

    def counted(batch, *others):
        lengths.append(len(batch))
        return batch_sums(batch, *others)

    monkeypatch.setattr(streamed_products, "_batch_sums", counted)
    Survey(TABLE, REPLICATED).regress("y ~ x1 + x2", by="g")
    assert 256 < max(lengths) < ROWS / 2


@pytest.mark.parametrize("form", ["streamed", "in SQL"], indirect=True)
def test_the_sql_does_not_grow_with_made_replicates(form):
    def size(count):
        made = Survey(TABLE, CLUSTERED).make_replicates("bootstrap", count=count, seed=1)
        return len(made.regress("y ~ x1 + x2").sql)

    assert size(100) < 1.02 * size(10)


def test_more_imputations_take_no_more_statements():
    def model(count):
        columns = [f"pv{k + 1}" for k in range(count)]
        return Survey(TABLE, REPLICATED).imputed({"score": columns}).regress("score ~ x1")

    assert statements(model(4)) == statements(model(2)) > 0


@pytest.mark.parametrize("design", [CLUSTERED, REPLICATED], ids=["clusters", "replicates"])
def test_tests_and_letters_read_the_rows_no_further(design, monkeypatch):
    def reads(**options):
        run = []
        render = DuckDBSession.render

        def recorded(session, template, /, **context):
            if template.startswith(("core/scan/cells", "core/products/")):
                run.append(template)
            return render(session, template, **context)

        with monkeypatch.context() as patch:
            patch.setattr(DuckDBSession, "render", recorded)
            Survey(TABLE, design).table(["y", "C(high)"], ["g", "other"], **options)
        return run

    plain = reads()
    assert "core/scan/cells" in plain
    assert reads(tests=True, letters=0.05) == plain
