"""One factor for a household, raking with gaps, and bounds on the weights themselves."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import optimize
from servers import on_every_server
from support import assert_rows, only_row, refused, rows_of

from sqlsurvey import Design, DesignError, Survey

pytestmark = pytest.mark.exhaustive


RANDOM, N = np.random.default_rng(4), 90
HOME, CLUSTER = np.arange(N) // 3, np.arange(N) // 9
W = RANDOM.uniform(5, 15, N)
SEX, AGE = RANDOM.permutation(np.arange(N) % 2), RANDOM.permutation(np.arange(N) % 3)
GAP, X = np.arange(N) % 7 == 0, RANDOM.normal(4, 1, N)
Y = 3 * SEX + AGE + X + RANDOM.normal(size=N)
ROWS = {"home": HOME, "c": CLUSTER, "w": W, "sex": SEX, "age": AGE, "x": X, "y": Y}
TABLE = pa.table(ROWS | {"told": pa.array(AGE, mask=GAP), "responded": ~GAP})
DESIGN = Design("w", cluster="c")
SURVEY = Survey(TABLE, DESIGN)
SEXES, AGES = {0: 520, 1: 480}, {0: 300, 1: 380, 2: 320}
CELLS = np.column_stack([SEX == 0, SEX == 1, AGE == 0, AGE == 1]) * 1.0
COUNTS = [520, 480, 300, 380]


def raked(w, x, totals, low=0, high=np.inf, own=None):
    own = x if own is None else own

    def weights(multipliers):
        return np.clip(w * np.exp(x @ multipliers), low, high)

    found = optimize.root(lambda m: weights(m) @ own - totals, np.zeros(len(totals)), tol=1e-14)
    assert np.abs(found.fun).max() < 1e-8
    return weights(found.x)


def household_means(w, x):
    return np.column_stack([np.bincount(HOME, w * one) / np.bincount(HOME, w) for one in x.T])[HOME]


def with_gaps(w):
    told = [((k == AGE) - share) * ~GAP for k, share in ((0, 0.3), (1, 0.38))]
    return np.column_stack([SEX == 0, SEX == 1, *told]), [0.52 * w.sum(), 0.48 * w.sum(), 0, 0]


def responding(w):
    return w * ~GAP * w.sum() / w[~GAP].sum()


def responding_by_sex(w):
    return w * ~GAP * (np.bincount(SEX, w) / np.bincount(SEX, w * ~GAP))[SEX]


CASES = {
    "household after nonresponse": (
        lambda s: s.nonresponse("responded", by="sex").rake(
            {"sex": SEXES, "age": AGES}, same_within="home"
        ),
        lambda w, _: raked(
            responding_by_sex(w), household_means(responding_by_sex(W), CELLS), COUNTS, own=CELLS
        ),
    ),
    "bounds with shares": (
        lambda s: s.rake({"sex": SEXES, "age": AGES}, shares=True, weight_bounds=(7, 13)),
        lambda w, b: raked(w, CELLS, np.multiply(COUNTS, w.sum() / 1000), 7 * b, 13 * b),
    ),
    "household": (
        lambda s: s.rake({"sex": SEXES, "age": AGES, "x": 4050}, same_within="home"),
        lambda w, _: raked(w, household_means(W, np.column_stack([CELLS, X])), [*COUNTS, 4050]),
    ),
    "gaps": (
        lambda s: s.rake({"told": AGES, "sex": SEXES}, shares=True, missing="keep"),
        lambda w, _: raked(w, *with_gaps(w)),
    ),
    "household with gaps": (
        lambda s: s.rake(
            {"told": AGES, "sex": SEXES}, shares=True, missing="keep", same_within="home"
        ),
        lambda w, _: raked(w, household_means(W, with_gaps(w)[0]), with_gaps(w)[1]),
    ),
    "bounds": (
        lambda s: s.rake({"sex": SEXES, "age": AGES}, weight_bounds=(7, 15)),
        lambda w, b: raked(w, CELLS, COUNTS, 7 * b, 15 * b),
    ),
    "bounds after nonresponse": (
        lambda s: s.nonresponse("responded").rake(
            {"sex": SEXES, "age": AGES}, weight_bounds=(8, 18)
        ),
        lambda w, b: raked(responding(w), CELLS, COUNTS, 8 * b * ~GAP, 18 * b),
    ),
}


def written(survey, folder):
    survey.write(folder / "rows.parquet", nonrespondents=True)
    rows = pq.read_table(folder / "rows.parquet")
    return np.array([rows[name] for name in rows.column_names if name.startswith("final_weight")])


@pytest.mark.parametrize("case", CASES)
def test_the_weights_and_their_replicates_solve_the_equations(case, tmp_path):
    adjust, expected = CASES[case]
    survey = adjust(SURVEY.make_replicates("jk1"))
    factors = [np.ones(N), *((c != CLUSTER) * 10 / 9 for c in range(10))]
    weights = np.array([expected(W * b, b) for b in factors])
    np.testing.assert_allclose(written(survey, tmp_path), weights, rtol=1e-7, atol=1e-9)
    totals = weights @ Y
    se = np.sqrt(0.9 * ((totals[1:] - totals[0]) ** 2).sum())
    assert only_row(survey.total("y"))["se"] == pytest.approx(se, rel=1e-6)


@pytest.mark.parametrize("case", ["bounds", "bounds after nonresponse", "bounds with shares"])
def test_the_scores_under_bounds_are_the_derivatives(case):
    adjust, expected = CASES[case]
    changes = (1e-6 * (c == CLUSTER) for c in range(10))
    z = [(expected(W * (1 + d), 1 + d) - expected(W * (1 - d), 1 - d)) @ Y / 2e-6 for d in changes]
    se = np.sqrt(10 * np.var(z, ddof=1))
    assert only_row(adjust(SURVEY).total("y"))["se"] == pytest.approx(se, rel=1e-5)


def test_the_residuals_use_the_households_means():
    x = household_means(W, np.column_stack([CELLS, X]))
    residuals = Y - x @ np.linalg.solve(x.T * W @ x, x.T * W @ Y)
    z = np.bincount(CLUSTER, CASES["household"][1](W, 1) * residuals)
    found = only_row(CASES["household"][0](SURVEY).total("y"))
    assert found["se"] == pytest.approx(np.sqrt(10 * z.var(ddof=1)), rel=1e-7)


@pytest.mark.parametrize("method", [None, "jk1", "bootstrap"])
def test_a_known_total_has_no_error_where_some_of_a_household_respond(method):
    survey = (
        SURVEY.make_replicates(method, **{"seed": 1} if method == "bootstrap" else {})
        if method
        else SURVEY
    )
    survey = survey.nonresponse("responded", by="sex").calibrate({"sex": SEXES}, same_within="home")
    found = only_row(survey.total("sex"))
    assert (found["estimate"], found["se"]) == pytest.approx((480, 0), abs=1e-6)


def test_a_lower_bound_of_zero_holds(tmp_path):
    [weights] = written(
        SURVEY.calibrate({"x": 5200}, population=1000, weight_bounds=(0, 90)), tmp_path
    )
    assert (weights.min(), weights.sum(), weights @ X) == pytest.approx((0, 1000, 5200))


@pytest.mark.parametrize(
    "options",
    [
        {"same_within": "home", "weight_bounds": (8, 19)},
        {"bounds": (0.9, 1.4), "weight_bounds": (9, 17)},
        {"bounds": (1, 3), "weight_bounds": (0, 14)},
    ],
)
def test_bounds_that_some_rows_cannot_meet_are_refused(options):
    with refused(DesignError, "No factor brings"):
        SURVEY.calibrate({"sex": SEXES}, **options)


def test_check_counts_the_rows_of_households_that_were_trimmed(tmp_path):
    survey = SURVEY.rake({"sex": SEXES}, same_within="home").trim(upper=13)
    [weights] = written(survey, tmp_path)
    reached = [one.reached for one in survey.check().steps[0].targets]
    assert reached == pytest.approx(np.bincount(SEX, weights))


def test_shares_among_those_who_answered_have_no_error():
    found = rows_of(CASES["gaps"][0](SURVEY).proportion("told"))
    assert [row["estimate"] for row in found] == pytest.approx([0.3, 0.38, 0.32])
    assert [row["se"] for row in found] == [0, 0, 0]


def test_a_household_keeps_one_factor_under_bounds(tmp_path):
    [weights] = written(
        SURVEY.rake({"sex": SEXES}, same_within="home", weight_bounds=(5, 17)), tmp_path
    )
    assert np.ptp((weights / W).reshape(-1, 3), axis=1).max() < 1e-12
    assert (weights.max(), weights[SEX == 0].sum()) == pytest.approx((17, 520))


def test_check_shows_what_the_final_weights_reach(tmp_path):
    survey = SURVEY.rake({"sex": SEXES, "x": 4050}).trim(upper=14)
    [weights] = written(survey, tmp_path)
    expected = [(520, weights[SEX == 0].sum()), (480, weights[SEX == 1].sum()), (4050, weights @ X)]
    np.testing.assert_allclose([one[1:] for one in survey.check().steps[0].targets], expected)
    name, *shares = CASES["gaps"][0](SURVEY).check().steps[0].targets[1]
    assert (name, shares) == ("told = 0", pytest.approx([0.3, 0.3]))
    assert SURVEY.check().margin_of_error is None
    size = W.sum() ** 2 / (W @ W)
    plain = Survey(TABLE, Design("w")).check()
    assert (plain.effective_n, plain.margin_of_error) == pytest.approx((size, 0.979982 / size**0.5))


@pytest.mark.parametrize(
    ("design", "options", "words"),
    [
        (DESIGN, {"same_within": "home % 5"}, "one first-stage unit"),
        (Design("w"), {"same_within": "home"}, "as the cluster"),
        (DESIGN, {"same_within": "nullif(home, 2)"}, "missing on 3"),
        (DESIGN, {"missing": "keep"}, "shares"),
        (DESIGN, {"weight_bounds": (1, 9)}, "weight_bounds"),
        (DESIGN, {"weight_bounds": (14, 90)}, "weight_bounds"),
        (DESIGN, {"weight_bounds": (9, 1)}, "least and the greatest weight"),
    ],
)
def test_refusals(design, options, words):
    with refused(DesignError, words):
        Survey(TABLE, design).rake({"sex": SEXES}, **options)


@on_every_server
def test_on_a_server(source):
    options = {"shares": True, "missing": "keep", "same_within": "home", "weight_bounds": (0, 19)}
    found, expected = (
        rows_of(Survey(rows, DESIGN).calibrate({"told": AGES}, **options).mean("y"))
        for rows in (source(TABLE), TABLE)
    )
    assert_rows(found, expected, rel=1e-7)
