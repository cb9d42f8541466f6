"""Survival curves and Cox models, against plain functions of the weights and their derivatives."""

import numpy as np
import pyarrow as pa
import pytest
from servers import on_every_server
from support import assert_rows, only_row, refused, rows_of, survey_warnings

from sqlsurvey import DataError, Design, QueryError, Replicates, Survey


def follow_up(n=72):
    """Tied times, late entry, gaps, rows of weight 0, and replicates that drop whole clusters."""
    random = np.random.default_rng(3)
    x, k, c = random.normal(size=n), random.integers(0, 3, n), np.arange(n) % 12
    time = np.ceil(random.exponential(6 * np.exp(-0.5 * x - 0.3 * k))).clip(1, 12)
    w = random.uniform(1, 4, n) * (np.arange(n) % 17 > 0)
    rows = {"h": c % 3, "c": c, "w": w, "x": np.where(np.arange(n) == 5, np.nan, x), "k": k}
    rows |= {"time": time, "start": np.floor(time * random.uniform(0, 0.8, n))}
    rows |= {"died": (random.random(n) < 0.75) * 1, "g": np.arange(n) // 36, "s": c % 2}
    return rows | {f"r{r + 1}": w * (c != r) * 12 / 11 for r in range(12)}


ROWS = follow_up()
TABLE = pa.table(ROWS)
CLUSTERS = Design("w", strata="h", cluster="c")
JACKKNIFE = Design("w", replicates=Replicates(r"r\d+", "jk1"))
DESIGNS = {"clusters": CLUSTERS, "rows": Design("w", strata="h"), "replicates": JACKKNIFE}
R_ESTIMATES = [0.7729551796645, 0.2569406538044, 0.3806614123096]
R_ERRORS = [0.07997228169419, 0.41608734170279, 0.32587634334682]
"""R survey's svycoxph(Surv(time, died) ~ x + factor(k)), on the rows of positive weight."""
X = np.column_stack([ROWS["x"], ROWS["k"] == 1, ROWS["k"] == 2])


def product_limit(w, rows, at):
    time, died, w = ROWS["time"], ROWS["died"] == 1, w * rows
    times = np.unique(time[died & (time <= at) & (w != 0)])
    return np.prod([1 - w[died & (time == t)].sum() / w[time >= t].sum() for t in times])


def partial_likelihood(w, rows, efron, start, strata):
    """The coefficients, by Newton's method on the definition, one event at a time."""
    time, beta, rows = ROWS["time"], np.zeros(3), rows & (w != 0) & ~np.isnan(ROWS["x"])
    died, x = rows & (ROWS["died"] == 1), np.nan_to_num(X)
    for _ in range(7):
        gradient, information, risk = w[died] @ x[died], np.zeros((3, 3)), w * np.exp(x @ beta)
        for t, s in set(zip(time[died], strata[died], strict=True)):
            at_risk = rows & (strata == s) & (start < t) & (time >= t)
            tied = died & at_risk & (time == t)
            for j in range(tied.sum()):
                share = risk * (at_risk - efron * tied * j / tied.sum())
                mean = share @ x / share.sum()
                gradient -= w[tied].mean() * mean
                information += w[tied].mean() * ((x - mean).T * share) @ (x - mean) / share.sum()
        beta = beta + np.linalg.solve(information, gradient)
    return beta


def standard_errors(function, kind):
    """By the textbook formula, from numerical derivatives by the weights or from the replicates."""
    w = ROWS["w"]
    if kind == "replicates":
        each = np.array([function(ROWS[f"r{r}"]) for r in range(1, 13)])
        return np.sqrt(11 / 12 * ((each - function(w)) ** 2).sum(axis=0))
    units = ROWS["c"] if kind == "clusters" else np.arange(len(w))
    changes = (1e-5 * w * (units == unit) for unit in np.unique(units))
    z = np.array([(function(w + change) - function(w - change)) / 2e-5 for change in changes])
    strata = [z[np.unique(units) % 3 == h] for h in range(3)]
    return np.sqrt(sum(len(one) * one.var(axis=0, ddof=1) for one in strata))


@pytest.mark.parametrize("kind", DESIGNS)
def test_a_curves_scores_are_its_derivatives(kind):
    def curves(w):
        return np.array([product_limit(w, ROWS["g"] == g, t) for g in (0, 1) for t in (2, 5.5)])

    found = Survey(TABLE, DESIGNS[kind]).survival("time", "died", times=[5.5, 2], by="g").to_arrow()
    assert found["time"].to_pylist() == [2, 5.5, 2, 5.5]
    np.testing.assert_allclose(found["estimate"], curves(ROWS["w"]), rtol=1e-12)
    np.testing.assert_allclose(found["se"], standard_errors(curves, kind), rtol=1e-7)


@pytest.mark.parametrize(
    ("kind", "ties", "late"),
    [
        ("clusters", "breslow", True),
        ("replicates", "efron", True),
        ("replicates", "breslow", False),
    ],
)
def test_a_cox_models_scores_are_its_derivatives(kind, ties, late):
    start, strata = (ROWS["start"], ROWS["s"]) if late else (0 * ROWS["s"] - 1, 0 * ROWS["s"])

    def coefficients(w):
        return partial_likelihood(w, ROWS["w"] > 0, ties == "efron", start, strata)

    formula = "Surv(start, time, died) ~ strata(s) +" if late else "Surv(time, died) ~"
    model = Survey(TABLE, DESIGNS[kind]).regress(f"{formula} x + C(k)", family="cox", ties=ties)
    found = model.to_arrow()
    assert found["term"].to_pylist() == ["x", "k[1]", "k[2]"]
    np.testing.assert_allclose(found["estimate"], coefficients(ROWS["w"]), rtol=1e-8)
    np.testing.assert_allclose(found["se"], standard_errors(coefficients, kind), rtol=1e-6)
    assert model.events == np.sum((ROWS["died"] == 1) & (ROWS["w"] > 0) & ~np.isnan(ROWS["x"]))


def test_efrons_residuals_are_rs():
    found = Survey(TABLE, CLUSTERS).regress("Surv(time, died) ~ x + C(k)", family="cox").to_arrow()
    np.testing.assert_allclose(found["estimate"], R_ESTIMATES, rtol=1e-7)
    np.testing.assert_allclose(found["se"], R_ERRORS, rtol=1e-7)


def test_thousands_of_ties_keep_their_digits():
    # With one tied time and one 0/1 column, Efron's score is a plain sum over the steps.
    n, d = (90_000, 10_000), (600, 300)
    rows = {
        "x": np.repeat([0, 1], n),
        "died": np.concatenate([np.arange(a) < b for a, b in zip(n, d, strict=True)]),
    }
    model = Survey(pa.table(rows), Design(1)).regress("Surv(1, died) ~ x", family="cox")
    r, f = np.exp(only_row(model)["estimate"]), np.arange(900) / 900
    means = r * (n[1] - f * d[1]) / (n[0] - f * d[0] + r * (n[1] - f * d[1]))
    assert means.sum() == pytest.approx(d[1], rel=1e-11)


def test_each_domain_has_its_own_model():
    survey, formula = Survey(TABLE, CLUSTERS), "Surv(time, died) ~ I(x + 1e6) + offset(k / 3)"
    apart = [only_row(survey.regress(formula, family="cox", where=f"g = {g}")) for g in (0, 1)]
    together = rows_of(survey.regress(formula, family="cox", by="g"))
    assert_rows([{k: v for k, v in row.items() if k != "g"} for row in together], apart, rel=1e-7)


def test_terms_that_the_risk_sets_cannot_estimate_are_null():
    survey = Survey(TABLE, CLUSTERS)
    with survey_warnings() as said:
        aliased = survey.regress("Surv(time, died) ~ x + s + strata(s)", family="cox")
        spared = survey.regress("Surv(time, died = 1 AND k < 2) ~ x + C(k)", family="cox")
        endless = survey.regress("Surv(time, died) ~ time", family="cox")
    assert len(said) == 3
    plain = survey.regress("Surv(time, died) ~ x + strata(s)", family="cox")
    assert [row["se"] for row in rows_of(aliased)] == [pytest.approx(only_row(plain)["se"]), None]
    without = survey.regress("Surv(time, died) ~ x + C(k)", family="cox", where="k < 2")
    expected = [pytest.approx(row["estimate"]) for row in rows_of(without)]
    assert [row["estimate"] for row in rows_of(spared)] == [*expected, None]
    assert only_row(endless)["estimate"] is None


def test_a_curve_that_falls_to_0_has_limits_for_the_rows_still_followed():
    # Of 1,000 rows, 50 die, 949 are censored, and then the last one dies.
    rows = {"t": [1] * 50 + [2] * 949 + [3], "e": [1] * 50 + [0] * 949 + [1]}
    survey = Survey(pa.table(rows), Design(1))
    assert only_row(survey.survival("t", "e", times=3))["ci_high"] == pytest.approx(1 - 0.025**0.95)
    uncensored = only_row(survey.survival("t", "t > 0", times=3))
    assert uncensored["ci_high"] == pytest.approx(1 - 0.025**0.001)


def test_a_cox_model_needs_more_events_than_coefficients():
    rows = {"g": [*"aaaabbbb"], "t": [1, 2, 3, 4] * 2, "x": [2, 1, 3, 5] * 2, "e": [1] + [0] * 7}
    with survey_warnings():
        model = Survey(pa.table(rows), Design(1)).regress("Surv(t, e) ~ x", family="cox", by="g")
    one, none = rows_of(model)
    assert one["estimate"] is not None and one["se"] is None and "no more events" in one["note"]
    assert (none["estimate"], none["note"]) == (None, "no row here has the event")


def test_the_ends_of_a_curve():
    rows = {"g": [*"aaaabbbb"], "t": [2, 3, 3, 4] * 2, "e": [1, 0, 1, 1, 1, 0, 1, 0]}
    survey = Survey(pa.table(rows), Design(1))
    found = rows_of(survey.survival("t", "e", times=[1, 3, 9], by="g"))
    assert [row["estimate"] for row in found] == pytest.approx([1, 0.5, 0, 1, 0.5, None])
    assert [(row["at_risk"], row["events"]) for row in found[:3]] == [(4, 0), (3, 2), (0, 3)]
    # Clopper and Pearson's limits for 4 of 4, and for none of 2 (one at risk, and half lasted).
    assert (found[0]["se"], found[0]["ci_low"]) == (0, pytest.approx(0.025**0.25))
    assert (found[2]["se"], found[2]["ci_high"]) == (0, pytest.approx(1 - 0.025**0.5))
    assert survey.survival("t", "e").to_arrow()["time"].to_pylist() == [2, 3, 4]
    many = Survey("SELECT range AS t FROM range(250)", Design(1)).survival("t", "t >= 0").to_arrow()
    assert (len(many), many["time"][-1].as_py()) == (100, 249)


@pytest.mark.parametrize(
    ("formula", "error", "words"),
    [
        ("Surv(time - 2, died) ~ x", DataError, "negative"),
        ("Surv(start + 1, time, died) ~ x", DataError, "not after"),
        ("Surv(time, died + 1) ~ x", DataError, "neither 0 nor 1"),
        ("Surv(time, died > 1) ~ x", DataError, "No row"),
        ("Surv(time) ~ x", QueryError, "Surv(time, event)"),
        ("time ~ x", QueryError, "Surv(time, event)"),
        ("Surv(time, died) ~ x:strata(s)", QueryError, "added"),
    ],
)
def test_refusals(formula, error, words):
    with refused(error, words):
        Survey(TABLE, CLUSTERS).regress(formula, family="cox")


@pytest.mark.parametrize(
    "tenths",
    ["({} / 10)::FLOAT", "({} / 10)::DECIMAL(9, 2)", "{} * 0.1e0", "c + 60 + {} / 10 - 60 - c"],
)
def test_rounding_neither_breaks_ties_nor_moves_an_event_past_its_time(tenths):
    survey = Survey(TABLE, CLUSTERS)
    survey = survey.with_columns({"a": tenths.format("start"), "b": tenths.format("time")})
    found = survey.survival("b", "died", times=[0.1, 0.3, 0.7]).to_arrow()
    np.testing.assert_allclose(
        found["estimate"], [product_limit(ROWS["w"], 1, t) for t in (1, 3, 7)]
    )
    assert found["at_risk"].to_pylist() == [
        sum(ROWS["w"][ROWS["time"] >= t] > 0) for t in (1, 3, 7)
    ]
    model = survey.regress("Surv(a, b, died) ~ x + C(k)", family="cox")
    expected = partial_likelihood(ROWS["w"], ROWS["w"] > 0, True, ROWS["start"], 0 * ROWS["s"])
    np.testing.assert_allclose(model.to_arrow()["estimate"], expected, rtol=1e-8)


def test_too_many_times_are_refused():
    with refused(QueryError, "Round"):
        Survey("SELECT range AS t FROM range(600000)", Design(1)).survival("t", "t > 0")


def test_imputations_share_their_times_and_knots():
    table = TABLE.append_column("x2", pa.array(ROWS["x"] + np.arange(72) % 5 / 9))
    survey = Survey(table, CLUSTERS).imputed({"z": ["x", "x2"]})
    pooled = survey.survival("time", "died = 1 AND z > 0").to_arrow()
    times = pooled["time"].to_pylist()
    each = [
        Survey(table, CLUSTERS).survival("time", f"died = 1 AND {z} > 0", times=times)
        for z in ("x", "x2")
    ]
    np.testing.assert_allclose(
        pooled["estimate"], np.mean([e.to_arrow()["estimate"] for e in each], axis=0)
    )
    model = survey.regress("Surv(time, died) ~ rcs(z, 3)", family="cox")
    assert all(row["se"] for row in rows_of(model.curve("z", [-1, 1], ref=0)))


@on_every_server
def test_on_a_server(source):
    def results(survey):
        survey = survey.ntile("x", 2, name="half")
        model = survey.regress("Surv(start, time, died) ~ rcs(x, 3) + strata(s)", family="cox")
        predicted = survey.regress("died ~ x + C(k)", family="logistic").predict("p")
        found = [survey.survival("time", "died", times=[3, 6], by="half"), model.curve("x", 1)]
        return [row for one in (*found, predicted.count(where="p > 0.7")) for row in rows_of(one)]

    rows = TABLE.select(range(10))
    assert_rows(results(Survey(source(rows), CLUSTERS)), results(Survey(rows, CLUSTERS)), rel=1e-7)
