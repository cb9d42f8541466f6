"""Whatever is estimated on an imputed survey equals the separate calls, pooled by hand."""

import pickle

import numpy as np
import pytest
from by_hand import (
    COLUMNS,
    DESIGN,
    DF,
    LONG,
    NAMES,
    SEPARATE,
    STACKED,
    WIDE,
    M,
    assert_pooled,
    d1,
    rubin,
    values,
)
from scipy import stats
from servers import on_every_server
from support import assert_rows, only_row, rows_of

from sqlsurvey import Survey, run_sql

pytestmark = pytest.mark.exhaustive


CALLS = {
    "mean": lambda s: s.mean("y", by="k", where="y > 42"),
    "derived": lambda s: s.with_columns({"z": "y * k"}).total("z"),
    "standardised": lambda s: s.mean("y", standardize=("k", {1: 5, 2: 3, 3: 2})),
    "quantile": lambda s: s.quantile("y", [0.25, 0.5]),
    "assisted": lambda s: s.assisted_total("y", "k", 2400, model="ratio"),
    "ratios": lambda s: s.mean("y", by="k").compare("k", ratio=True),
    "model": lambda s: s.regress("y ~ x + C(k)", df="residual"),
    "margins": lambda s: s.regress("x ~ y + pow(y, 2)").margins("y", at=45),
    "subgroups": lambda s: s.regress("y ~ x").subgroups("x", "k"),
    "predicted": lambda s: s.regress("y ~ x").predict("p").mean("x", where="p > 50"),
    "predicted by": lambda s: s.regress("y ~ x", by="rare").predict("p").count(where="p > 50"),
    "window": lambda s: s.query(
        "SELECT k, avg(y) - lag(avg(y)) OVER (ORDER BY k) FROM survey GROUP BY k"
    ),
    "raked": lambda s: s.rake({"k": {1: 400, 2: 500, 3: 300}}).mean("y"),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_imputations_side_by_side(call):
    assert_pooled(call)


def test_each_stacked_copy_is_weighted_by_itself():
    def call(survey):
        survey = survey.make_replicates("jk2")
        adjusted = survey.nonresponse("y > 43", by="k").poststratify("g", {"u": 700, "v": 500})
        return adjusted.mean("y", by="k")

    assert_pooled(call, STACKED)


def test_each_stacked_copy_is_adjusted_by_its_own_predictions():
    def call(survey):
        return survey.regress("y ~ x").predict("p").nonresponse("k < 3", by="p > 50").mean("x")

    assert_pooled(call, STACKED)


def test_weights_from_before_the_imputations_stay():
    def weighted(survey):
        return survey.make_replicates("jk2").poststratify("g", {"u": 700, "v": 500})

    before = weighted(Survey(WIDE, DESIGN)).imputed(NAMES)
    assert_pooled(lambda s: (s if s is before else weighted(s)).mean("y"), before)


def test_the_first_imputation_may_give_the_sampling_variance():
    survey = Survey(LONG, DESIGN).imputed(stacked="m", variance="first")
    means = assert_pooled(lambda s: s.mean("y", by="g"), survey, sampled=1)
    gap = only_row(means.compare("g"))
    separate = [one.mean("y", by="g") for one in SEPARATE]
    covariance = separate[0].covariance() + (1 + 1 / M) * np.cov(
        np.array([*map(values, separate)]).T
    )
    assert means.covariance() == pytest.approx(covariance)
    assert gap["se"] ** 2 == pytest.approx([-1, 1] @ covariance @ [-1, 1])
    assert "the first's sampling variance" in repr(means)


def test_what_is_not_imputed_is_as_it_was():
    assert_rows(rows_of(COLUMNS.mean("x", by="g")), rows_of(SEPARATE[0].mean("x", by="g")))


def test_limits_sizes_and_components_follow_from_the_pooled_figures():
    pooled, *separate = (s.quantile("y", where="k = 1") for s in (COLUMNS, *SEPARATE))
    row, each = only_row(pooled), [only_row(one) for one in separate]
    margin = stats.t.ppf(0.975, row["df"]) * row["se"]
    expected = {
        "ci_low": row["estimate"] - margin,
        "ci_high": row["estimate"] + margin,
        "n": round(np.mean([one["n"] for one in each])),
        "weighted_n": np.mean([one["weighted_n"] for one in each]),
    }
    assert_rows([row], [expected])
    within = np.mean([one["se"] ** 2 for one in each])
    between = (1 + 1 / M) * np.var([one["estimate"] for one in each], ddof=1)
    components = [{"stage": 1, "variance": within}, {"stage": None, "variance": between}]
    assert_rows(pickle.loads(pickle.dumps(pooled)).components().to_pylist(), components)


def test_infinite_degrees_of_freedom():
    result = COLUMNS.mean("y", df=float("inf"))
    within, between = result.components()["variance"].to_pylist()
    assert only_row(result)["df"] == pytest.approx((M - 1) * (1 + within / between) ** 2)


def test_odds_ratios_come_from_the_pooled_coefficients():
    model = COLUMNS.regress("y > 50 ~ x", family="logistic")
    odds = model.exp()
    assert values(odds) == pytest.approx(np.exp(values(model)))
    assert np.diag(odds.covariance()) == pytest.approx([row["se"] ** 2 for row in rows_of(odds)])


def test_joint_tests_are_d1():
    pooled, *models = (s.regress("y ~ x + C(k)") for s in (COLUMNS, *SEPARATE))
    covariances = [model.covariance() for model in models]
    for terms, start in [(None, 1), ("k", 2)]:
        expected = d1([values(m)[start:] for m in models], [c[start:, start:] for c in covariances])
        assert vars(pooled.test(terms)) == pytest.approx(expected)
    assert pooled.r_squared == pytest.approx(np.mean([model.r_squared for model in models]))


@pytest.mark.parametrize("df", ["design", 5, float("inf")])
def test_one_hypothesis_has_the_test_of_its_own_row(df):
    gap = COLUMNS.mean("y", by="g", df=df).compare("g")
    model = COLUMNS.regress("y ~ x + g", df="residual" if df == "design" else df)
    for test, row in [(gap.test(), only_row(gap)), (model.test("g"), rows_of(model)[-1])]:
        expected = {"statistic": row["t"] ** 2, "df1": 1, "df2": row["df"], "p": row["p"]}
        assert vars(test) == pytest.approx(expected)


def test_infinite_degrees_of_freedom_leave_those_between_the_imputations():
    pooled, *each = (s.mean("y", by="k", df=np.inf).compare("k") for s in (COLUMNS, *SEPARATE))
    expected = d1([values(c)[:2] for c in each], [c.covariance()[:2, :2] for c in each], 1e15)
    assert vars(pooled.test()) == pytest.approx(expected)


def test_imputing_almost_nothing_gives_almost_the_adjusted_wald_test():
    survey = SEPARATE[0].imputed({"z": ["y", "y + 1e-4 * (x > 1)::INT"]})
    pooled, complete = survey.regress("z ~ x + C(k)"), SEPARATE[0].regress("y ~ x + C(k)")
    assert vars(pooled.test("k")) == pytest.approx(vars(complete.test("k")), rel=1e-3)


def test_independence_is_d1_on_the_log_odds_ratios():
    contrasts = np.array([[1, -1, -1, 1, 0, 0], [1, -1, 0, 0, -1, 1]])
    cells = [one.proportion("k || g") for one in SEPARATE]
    slopes = [contrasts / values(one) for one in cells]
    expected = d1(
        [contrasts @ np.log(values(one)) for one in cells],
        [s @ one.covariance() @ s.T for s, one in zip(slopes, cells, strict=True)],
    )
    assert vars(STACKED.independence("k", "g")) == pytest.approx(expected)


def test_a_tables_tests_are_pooled_and_named():
    table = COLUMNS.table(["y", "C(k)"], "g", tests=True)
    gaps = [only_row(one.mean("y", by="g").compare("g")) for one in SEPARATE]
    of_means = d1([[gap["estimate"]] for gap in gaps], [[[gap["se"] ** 2]] for gap in gaps])
    assert_rows(table.tests.to_pylist(), [of_means, vars(COLUMNS.independence("k", "g"))])
    assert "(D1)" in repr(table)
    assert "Rao-Scott" not in repr(table)


def test_nchs_judges_the_pooled_share():
    *_, row = rows_of(COLUMNS.table("rare = 'a'", "g", reliability="nchs"))
    p = row["estimate"]
    assert row["n_effective"] == pytest.approx(p * (1 - p) / row["se"] ** 2)
    assert row["n_effective"] < 30
    assert row["flag"] == "suppress"


def test_a_script_is_pooled():
    script = """
        CREATE VIEW tall AS SELECT y + 1 AS z FROM s WHERE k > 1;
        SELECT avg(z) AS estimate, se(avg(z)) AS se FROM tall
    """
    each = [only_row(one.mean("y + 1", where="k > 1")) for one in SEPARATE]
    expected = rubin([one["estimate"] for one in each], [one["se"] ** 2 for one in each], DF)
    del expected["df"]
    for survey in (COLUMNS, STACKED):
        assert_rows(run_sql(script, s=survey).to_pylist(), [expected])


@on_every_server
def test_a_server_pools_both_forms(source):
    side_by_side = Survey(source(WIDE), DESIGN).imputed(NAMES)
    stacked = Survey(source(LONG), DESIGN).imputed(stacked="m")
    sql = "SELECT rare, sum(y) FROM survey GROUP BY rare"
    assert_pooled(lambda s: s.query(sql), side_by_side, lacking=0)
    assert_pooled(lambda s: s.mean("y"), stacked)


def test_a_query_of_imputed_columns_agrees_with_the_method():
    survey, [name, *_] = Survey(WIDE, DESIGN).imputed(NAMES), NAMES
    [found] = survey.query(f"SELECT stddev({name}) FROM survey").to_arrow().to_pylist()
    [expected] = survey.std(name).to_arrow().to_pylist()
    assert (found["estimate"], found["se"]) == pytest.approx((expected["estimate"], expected["se"]))
