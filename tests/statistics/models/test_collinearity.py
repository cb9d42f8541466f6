"""Powers of a calendar year, against the model in years since 2004 and the binomial theorem."""

from math import comb

import numpy as np
import pyarrow as pa
import pytest
from model_oracle import OracleModel
from model_sample import DESIGN, TABLE, column, figures
from support import assert_rows, refused, rows_of, survey_warnings

from sqlsurvey import Design, QueryError, Survey

pytestmark = pytest.mark.exhaustive


YEAR = 1999 + 2 * (TABLE["age"].to_numpy() % 6)
YEARS = TABLE.append_column("year", pa.array(YEAR))
SURVEY = Survey(YEARS, DESIGN)


def powers(degree, x="year"):
    return " + ".join(f"I(({x}) ^ {power})" for power in range(1, degree + 1))


def shift(degree, center):
    """The matrix that turns the coefficients of powers of x − center into those of x's powers."""
    every = range(degree + 1)
    return np.array(
        [[comb(j, i) * (-center) ** max(j - i, 0) for j in every] for i in every], float
    )


@pytest.mark.parametrize(
    ("response", "family", "degree", "year", "rel"),
    [
        ("y", "linear", 2, "year", 1e-10),
        ("y", "linear", 3, "year", 1e-7),
        ("y", "linear", 3, "year + 0.5", 1e-7),
        ("y", "linear", 4, "year", 1e-4),
        ("b", "logistic", 3, "year", 1e-7),
    ],
)
def test_coefficients_and_their_errors_by_arithmetic(response, family, degree, year, rel):
    x, w = np.vander(YEAR - 2004.0, degree + 1, increasing=True), TABLE["w"].to_numpy()
    y = TABLE[response].to_numpy().astype(float)
    oracle = OracleModel(family, x, y, w)
    [[mu]] = oracle.predict(oracle.solution[None], x)
    information = x.T * (w * (mu * (1 - mu) if family == "logistic" else 1)) @ x
    to_years = shift(degree, 2004 + 0.5 * ("0.5" in year))
    scores = (x.T * w * (y - mu)).T @ np.linalg.inv(information) @ to_years.T
    se = np.sqrt(len(y) * scores.var(axis=0, ddof=1))
    model = Survey(YEARS, Design("w")).regress(
        f"{response} ~ {powers(degree, year)}", family=family
    )
    assert column(model, "estimate") == pytest.approx(to_years @ oracle.solution, rel=rel, abs=0)
    assert column(model, "se") == pytest.approx(se, rel=rel, abs=0)


@pytest.mark.parametrize(
    ("formula", "options", "replicates"),
    [
        ("y ~ x + {}", {}, False),
        ("y ~ x + {}", {"by": "g"}, False),
        ("y ~ 0 + g + {}", {}, False),
        ("y ~ g * ({})", {}, False),
        ("y ~ x * ({})", {}, False),
        ("b ~ {} + a", {"family": "probit"}, True),
        ("k ~ {} + offset(x / 9)", {"family": "poisson"}, False),
        ("k ~ x + {}", {"family": "multinomial"}, False),
        ("k ~ x + {}", {"family": "ordinal"}, False),
    ],
)
def test_what_does_not_depend_on_the_origin(formula, options, replicates):
    survey = SURVEY.make_replicates("jkn") if replicates else SURVEY
    far, near = (
        survey.regress(formula.format(powers(3, x)), **options) for x in ("year", "year - 2004")
    )
    cubes = [
        [row for row, term in zip(figures(m), column(m, "term"), strict=True) if "^ 3" in term]
        for m in (far, near)
    ]
    assert_rows(*cubes, rel=1e-6)
    assert_rows(*(figures(m.margins("year", at=[2000, 2008])) for m in (far, near)), rel=1e-6)
    assert far.r_squared == pytest.approx(near.r_squared)


@pytest.mark.parametrize("replicates", [False, True])
def test_the_powers_are_tested_together(replicates):
    survey = SURVEY.make_replicates("jkn") if replicates else SURVEY
    far, near = (
        vars(survey.regress(f"y ~ x + {powers(3, x)}").test(powers(3, x)))
        for x in ("year", "year - 2004")
    )
    assert far == pytest.approx(near)
    assert far["df1"] == 3


def test_contrasts_whose_covariances_lose_their_rank_are_not_tested():
    with refused(QueryError, "I(year - 2000)"):
        SURVEY.regress(f"y ~ {powers(3)}", by="g").compare("g").test()
    assert SURVEY.regress(f"y ~ {powers(3, 'year - 2000')}", by="g").compare("g").test().df1 == 4


@pytest.mark.parametrize(
    "aliased",
    ["I((year - 2004) ^ 3)", "I(year ^ 3 / 7)", "I(x / 3 + year / 7)", "I(x / 3 + (year / 7) ^ 2)"],
)
def test_a_column_that_differs_only_by_rounding_is_still_aliased(aliased):
    formula = f"y ~ x + {powers(3)}"
    with survey_warnings() as messages:
        model = SURVEY.regress(f"{formula} + {aliased}")
    expected = [*figures(SURVEY.regress(formula)), {"estimate": None}]
    assert_rows(rows_of(model), expected, rel=1e-6)
    assert [aliased in message for message in messages] == [True]


def test_a_cubic_is_aliased_in_a_domain_of_three_years():
    with survey_warnings():
        model = SURVEY.regress(f"y ~ {powers(3)}", by="g", where="g = 'u' OR year < 2004")
    cubic = SURVEY.regress(f"y ~ {powers(3)}", where="g = 'u'")
    quadratic = SURVEY.regress(f"y ~ {powers(2)}", where="g = 'v' AND year < 2004")
    assert_rows(rows_of(model), [*figures(cubic), *figures(quadratic), {"estimate": None}], 1e-6)


def test_shares_in_single_precision_that_add_up_to_1_are_aliased():
    shares = np.random.default_rng(1).dirichlet([2, 2, 2], len(TABLE)).astype(np.float32)
    table = pa.table({"y": TABLE["y"], **{f"p{n}": shares[:, n] for n in range(3)}})
    with survey_warnings():
        model = Survey(table, Design(1)).regress("y ~ p0 + p1 + p2")
    x = np.column_stack([np.ones(len(TABLE)), shares[:, :2]])
    assert column(model, "estimate") == pytest.approx([*np.linalg.lstsq(x, TABLE["y"])[0], None])
