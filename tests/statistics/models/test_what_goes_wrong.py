"""Lost digits, aliasing, separation, bad responses and limits."""

import pickle

import numpy as np
import pyarrow as pa
import pytest
from model_sample import SURVEY, TABLE, column, figures
from support import assert_rows, refused, rows_of, survey_of, survey_warnings

from sqlsurvey import DataError, Design, QueryError, Replicates, Survey


@pytest.mark.parametrize(
    ("response", "family", "slopes"),
    [("y", "linear", [1, 3]), ("b", "logistic", [1, 3]), ("k", "ordinal", [0, 2])],
)
def test_a_predictor_near_1e8_loses_no_digits(response, family, slopes):
    far, near = (
        figures(SURVEY.regress(f"{response} ~ {x} * g", family=family)) for x in ("I(x + 1e8)", "x")
    )
    assert_rows([far[n] for n in slopes], [near[n] for n in slopes])


def test_a_year_with_its_square_loses_no_digits():
    far, near = (
        SURVEY.regress(f"y ~ I(age + {shift}) + I((age + {shift}) ^ 2)") for shift in (1940, -50)
    )
    assert_rows(figures(far)[2:], figures(near)[2:])
    assert_rows(figures(far.margins("age", at=30)), figures(near.margins("age", at=30)))


def test_the_later_of_two_aliased_terms_is_null():
    with survey_warnings() as messages:
        model = SURVEY.regress("y ~ age + I(2 * age + 1e8) + x")
    rows = rows_of(model)
    aliased = rows.pop(2)
    assert (aliased["estimate"], aliased["se"]) == (None, None)
    assert "aliased" in aliased["note"]
    assert ["I(2 * age + 1e8)" in message for message in messages] == [True]
    assert_rows(rows, figures(SURVEY.regress("y ~ age + x")))
    assert model.test().df1 == 2


def test_only_the_margins_that_need_an_empty_cell_are_null():
    with survey_warnings():
        margins = SURVEY.regress("y ~ a * g", where="a <> 'r' OR g <> 'v'").margins("a")
    assert [value is None for value in column(margins, "estimate")] == [False, False, True]
    assert "can't be estimated" in column(margins, "note")[2]


def test_a_domain_without_the_reference_level_has_only_what_does_not_depend_on_it():
    rows = rows_of(SURVEY.regress("y ~ a + x", by="g", where="a <> 'p' OR g = 'u'"))[4:]
    assert [row["estimate"] for row in rows[:3]] == [None] * 3
    assert_rows(rows[3:], figures(SURVEY.regress("y ~ a + x", where="a <> 'p' AND g = 'v'"))[2:])


@pytest.mark.parametrize(
    ("family", "sound", "separated"),
    [
        ("logistic", "b", "x > 0"),
        ("poisson", "k", "if(x > 0, 0, k)"),
        ("multinomial", "k", "if(age > 50, least(k, 2), k)"),
    ],
)
def test_separation_costs_one_domain_alone(family, sound, separated):
    terms = "x + C(age > 50) + greatest(x, 0)"
    with survey_warnings() as messages:
        model = SURVEY.regress(
            f"if(g = 'u', {sound}, {separated}) ~ {terms}", family=family, by="g"
        )
    alone = figures(SURVEY.regress(f"{sound} ~ {terms}", family=family, where="g = 'u'"))
    assert_rows(rows_of(model), alone + [{"estimate": None, "se": None}] * len(alone), rel=1e-8)
    assert "separation" in column(model, "note")[-1]
    assert ["in 1 domain, because of separation" in message for message in messages] == [True]
    assert model.r_squared is None


@pytest.mark.parametrize(
    ("formula", "where"), [("x / 3 + 0.7 ~ x", None), ("x / 7 + 0.1 ~ x", "c < 3")]
)
def test_rounding_is_not_taken_for_a_standard_error(formula, where):
    model = SURVEY.regress(formula, where=where)
    assert {(row["se"], row["p"]) for row in rows_of(model)} == {(0, None)}
    with refused(QueryError, "no standard error"):
        model.test()
    assert not model.exp().covariance().any()


def test_a_nearly_exact_fit_keeps_its_standard_errors():
    expected = [1e-7 * se for se in column(SURVEY.regress("y ~ x"), "se")]
    found = column(SURVEY.regress("x + y / 1e7 ~ x"), "se")
    assert found == pytest.approx(expected, rel=1e-6, abs=0)


def test_a_response_with_one_value_has_no_r_squared():
    assert SURVEY.regress("0.1 ~ x").r_squared is None


def test_an_exp_that_overflows_has_a_note():
    assert "too large" in column(SURVEY.regress("1000 * y ~ x").exp(), "note")[0]


@pytest.mark.parametrize(
    ("response", "family", "phrase"),
    [
        ("k", "logistic", "k = 1 ~"),
        ("k / 2", "probit", "0 and 1"),
        ("age", "logistic", "percentage"),
        ("if(b, 'Yes', 'Zero')", "logistic", "(if(b, 'Yes', 'Zero')) = 'Yes' ~"),
        ("g", "probit", "g = 'v' ~"),
        ("rank", "poisson", "rank = 'high' ~"),
        ("CAST(k AS VARCHAR)", "poisson", "CAST("),
        ("k - 2", "poisson", "from 0 up"),
        ("k - 1", "gamma", "positive"),
        ("a", "linear", "text"),
        ("a", "ordinal", "ordered category"),
        ("make_date(2030, 1, k)", "ordinal", "ordered category"),
        ("sign(k)", "multinomial", "only the level 1"),
        ("nullif(k, k)", "linear", "No row"),
    ],
)
def test_a_response_that_the_family_cannot_take(response, family, phrase):
    with refused(DataError, phrase):
        SURVEY.regress(f"{response} ~ x", family=family)


def test_the_heading_counts_the_rows_that_lack_a_value():
    k = TABLE["k"].to_pylist()
    printed = str(SURVEY.regress("y ~ x + nullif(age * (k - 1), 0)", where="k < 3"))
    assert f"{k.count(2)} used, {k.count(1)} left out" in printed


def test_a_state_effect_with_interactions():
    random, state = np.random.default_rng(5), np.arange(51 * 20) // 20
    x, y, w = random.uniform(1, 9, (3, len(state)))
    survey = survey_of({"state": state, "x": x, "y": y, "w": w}, weight="w")
    found = column(survey.regress("y ~ C(state) * x"), "estimate")
    own = np.array([np.polyfit(x[r], y[r], 1, w=w[r] ** 0.5) for r in state == np.c_[:51]])
    own[1:] -= own[0]
    assert found == pytest.approx([*own[:, 1], *own[:, 0]], rel=1e-9)


@pytest.mark.parametrize(
    ("formula", "options", "phrase"),
    [
        ("y ~ C(x) * C(age)", {}, "1,000 is the most"),
        ("age ~ x", {"family": "multinomial"}, "at most 25"),
        pytest.param(
            "y ~ " + " + ".join(f"I(x + {n})" for n in range(101)), {}, "100 numeric", id="numeric"
        ),
        ("y ~ x", {"family": "logit"}, "'logistic'"),
        ("y ~ x", {"df": "resid"}, "'residual'"),
    ],
)
def test_limits_and_options(formula, options, phrase):
    with refused(QueryError, phrase):
        SURVEY.regress(formula, **options)


def test_a_pickled_model_keeps_what_needs_no_rows():
    model = SURVEY.regress("b ~ x + a", family="logistic")
    copy = pickle.loads(pickle.dumps(model))
    assert (str(copy), copy.r_squared) == (str(model), model.r_squared)
    assert rows_of(copy.exp()) == rows_of(model.exp())
    for ask in (copy.test, lambda: copy.margins("a")):
        with refused(QueryError, "pickled"):
            ask()


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_replicates_settle_for_a_level_with_hardly_any_weight(family):
    # With a log link and one factor, the coefficient is the log of a ratio of two means.
    random, size = np.random.default_rng(3), 600
    rare, y = np.arange(size) < 5, random.gamma(0.5, 4, size)
    w = np.where(rare, 1e-6, 1) * random.uniform(1, 5, size)
    factors = random.choice([0.3, 1.7], (8, size))
    table = {"y": y, "rare": rare, "w": w} | {f"r{n}": w * row for n, row in enumerate(factors, 1)}

    def coefficient(weights):
        inside, outside = (np.average(y[rows], weights=weights[rows]) for rows in (rare, ~rare))
        return np.log(inside / outside)

    squares = [(coefficient(w * row) - coefficient(w)) ** 2 for row in factors]
    survey = Survey(pa.table(table), Design("w", replicates=Replicates(r"r\d", "brr")))
    found = survey.regress("y ~ rare", family=family).to_arrow()["se"][1].as_py()
    assert found == pytest.approx(np.sqrt(np.mean(squares)), rel=1e-7)
