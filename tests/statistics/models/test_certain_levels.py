"""Levels that predict the response for certain, against fits that leave their rows out by hand."""

import numpy as np
import pyarrow as pa
import pytest
from model_oracle import OracleModel
from model_sample import DESIGN, SURVEY, TABLE, column, figures
from support import assert_rows, rows_of, survey_of, survey_warnings

from sqlsurvey import Design, Replicates, Survey

pytestmark = pytest.mark.exhaustive


NULL = {"estimate": None, "se": None}


def fitted(formula, survey=SURVEY, family="logistic", **options):
    """The model, and its one warning."""
    with survey_warnings() as messages:
        model = survey.regress(formula, family=family, **options)
    [message] = messages
    return model, message


def sized(result):
    return result.to_arrow().select(["estimate", "se", "n", "weighted_n", "df"]).to_pylist()


def assert_same_but(model, expected, nulls):
    """The terms in `nulls` have no coefficient, and the rest are those of the other model."""
    rows = rows_of(model)
    assert [row["term"] for row in rows if row["estimate"] is None] == nulls
    assert all("for certain" in row["note"] for row in rows if row["term"] in nulls)
    assert_rows([row for row in rows if row["term"] not in nulls], sized(expected), rel=1e-7)


def test_a_saturated_model_by_arithmetic():
    # The odds are 0 in a, 1/3 in b, 3 in c and endless in d.
    y = [0, 0, 0, 0, 1, 0, 0, 0, 1, 1, 1, 0, 1, 1, None]
    survey = survey_of({"g": [*"aaaabbbbccccddd"], "y": y}, weight=10)
    model, message = fitted("y ~ g", survey)
    assert column(model, "term") == ["Intercept", "g[a]", "g[c]", "g[d]"]
    assert column(model.exp(), "estimate") == pytest.approx([1 / 3, None, 9, None])
    assert column(model, "n") == [8] * 4
    assert "g[a], g[d]" in message
    assert "reference of g is now b" in message
    margins = model.margins("g")
    assert column(margins, "estimate") == pytest.approx([None, 1 / 4, 3 / 4, None])
    assert "8 used, 1 left out for missing values" in str(model)
    assert ["b", "reference"] in [line.split() for line in str(model).splitlines()]
    for result in (model, margins):
        assert "6 rows of g[a], g[d]" in str(result)


@pytest.mark.parametrize("replicates", [False, True])
@pytest.mark.parametrize(
    ("family", "response", "level"),
    [
        ("logistic", "b AND a <> 'q'", "q"),
        ("probit", "b OR a = 'p'", "p"),
        ("logistic", "if(a = 'r', 1, k / 4)", "r"),
        ("poisson", "if(a = 'p', 0, k)", "p"),
    ],
)
def test_the_rest_is_the_fit_without_the_level(family, response, level, replicates):
    survey = SURVEY.make_replicates("jkn") if replicates else SURVEY
    formula = f"{response} ~ a * x + g"
    model, message = fitted(formula, survey, family)
    expected = survey.regress(formula, family=family, where=f"a <> '{level}'")
    assert f"for a[{level}]:" in message
    assert_same_but(model, expected, [f"a[{level}]", f"a[{level}]:x"])
    assert model.r_squared == pytest.approx(expected.r_squared)
    assert vars(model.test("a")) == pytest.approx(vars(expected.test("a")))
    assert_rows(sized(model.margins("g")), sized(expected.margins("g")), rel=1e-7)


def test_a_last_level_as_the_reference_gives_way_to_the_first():
    model, _ = fitted("b AND a <> 'r' ~ C(a, ref='r')")
    assert_same_but(model, SURVEY.regress("b ~ a", family="logistic", where="a <> 'r'"), ["a[r]"])


def test_a_level_that_is_certain_only_without_another():
    # The only cases of h = 2 are in a = q, which has nothing else. h = 4 has none outside q either.
    model, message = fitted("a = 'q' OR (b AND h NOT IN (2, 4)) ~ x + C(h) + a")
    where = "a <> 'q' AND h NOT IN (2, 4)"
    expected = SURVEY.regress("b ~ x + C(h) + a", family="logistic", where=where)
    assert_same_but(model, expected, ["h[2]", "h[4]", "a[q]"])
    assert "a[q], h[2], h[4]" in message


def test_the_same_rows_at_a_level_of_two_factors():
    model, message = fitted("b AND age < 75 ~ x + C(age >= 75) + C(if(age >= 75, 9, h))")
    expected = SURVEY.regress("b ~ x + C(h)", family="logistic", where="age < 75")
    nulls = ["age >= 75[true]", "if(age >= 75, 9, h)[9]"]
    assert_same_but(model, expected, nulls)
    assert all(name in message for name in nulls)


@pytest.mark.parametrize(("g", "nulls"), [("v", ["a[q]:g[v]"]), ("u", ["a[q]", "a[q]:g[v]"])])
def test_a_cell_of_an_interaction_takes_the_coefficients_that_it_makes_endless(g, nulls):
    model, message = fitted(f"b AND (a <> 'q' OR g <> '{g}') ~ a * g")
    assert f"a[q]:g[{g}]" in message
    # The model is saturated, so no other coefficient depends on that cell.
    whole = SURVEY.regress("b ~ a * g", family="logistic")
    pairs = zip(column(whole, "term"), figures(whole), strict=True)
    assert_rows(rows_of(model), [NULL if term in nulls else row for term, row in pairs], rel=1e-7)


def test_a_level_leaves_one_domain_alone():
    response = "b AND (a <> 'r' OR g = 'u')"
    model, message = fitted(f"{response} ~ x + a", by="g")
    u, v = (
        sized(SURVEY.regress("b ~ x + a", family="logistic", where=where))
        for where in ("g = 'u'", "g = 'v' AND a <> 'r'")
    )
    assert_rows(rows_of(model), [*u, *v, NULL], rel=1e-7)
    assert "a[r] in 1 domain" in message
    missing = [value is None for value in column(model.margins("a"), "estimate")]
    assert missing == [False] * 5 + [True]


def test_domains_move_to_the_next_reference_together():
    model, _ = fitted("b AND (a <> 'p' OR g = 'u') ~ C(a, ref='p') + x", by="g")
    u, v = (
        sized(SURVEY.regress("b ~ C(a, ref='q') + x", family="logistic", where=where))
        for where in ("g = 'u'", "g = 'v' AND a <> 'p'")
    )
    assert column(model, "term") == ["Intercept", "a[p]", "a[r]", "x"] * 2
    assert_rows(rows_of(model), [*u, v[0], NULL, *v[1:]], rel=1e-7)


def test_imputations_move_to_the_next_reference_together():
    b, is_p = TABLE["b"].to_numpy(), TABLE["a"].to_numpy() == "p"
    table = TABLE.append_column("z1", pa.array(b)).append_column("z2", pa.array(b & ~is_p))
    model, message = fitted("z ~ a + x", Survey(table, DESIGN).imputed({"z": ["z1", "z2"]}))
    first, second = (
        SURVEY.regress("b ~ C(a, ref='q') + x", family="logistic", where=where).to_arrow()
        for where in (None, "a <> 'p'")
    )
    estimates, errors = (
        np.array([first[name].take([0, 2, 3]), second[name]]) for name in ("estimate", "se")
    )
    se = np.sqrt((errors**2).mean(axis=0) + 1.5 * estimates.var(axis=0, ddof=1))
    expected = [{"estimate": e, "se": s} for e, s in zip(estimates.mean(axis=0), se, strict=True)]
    assert_rows(rows_of(model), [expected[0], {"term": "a[p]"} | NULL, *expected[1:]], rel=1e-7)
    assert "reference of a is now q" in message
    assert model.test("a").df1 == 1
    assert [value is None for value in column(model.margins("a"), "se")] == [True, False, False]


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_a_level_that_is_certain_in_one_replicate_costs_only_its_own_error(family):
    x, w, c = (TABLE[name].to_numpy() for name in "xwc")
    rare = np.arange(len(x)) < 8
    y = 1.0 * np.where(rare, c == 0, TABLE["b"].to_numpy())
    weights = [w * (c % 6 != n) * 6 / 5 for n in range(6)]
    table = {"x": x, "y": y, "w": w, "rare": rare} | {f"r{n}": r for n, r in enumerate(weights, 1)}
    survey = Survey(pa.table(table), Design("w", replicates=Replicates(r"r\d", "jk1")))

    matrix = np.column_stack([np.ones(len(x)), x, rare])
    full, *others = (OracleModel(family, matrix, y, one).solution[:2] for one in (w, *weights[1:]))
    without = OracleModel(family, matrix[:, :2], y, weights[0] * ~rare).solution
    se = np.sqrt(5 / 6 * ((np.array([without, *others]) - full) ** 2).sum(axis=0))
    model = survey.regress("y ~ x + rare", family=family)
    *found, own = column(model, "se")
    assert (found, own) == (pytest.approx(se, rel=1e-6), None)


@pytest.mark.parametrize("formula", ["a = 'p' ~ a + x", "x > 9 ~ a", "b AND a <> 'p' ~ a:age"])
def test_other_separation_still_leaves_no_estimates(formula):
    model, message = fitted(formula)
    assert set(column(model, "estimate")) == {None}
    assert "no estimates" in message


def test_a_poisson_level_of_ones_is_not_certain():
    model = SURVEY.regress("b OR a = 'p' ~ a", family="poisson")
    assert column(model, "estimate")[0] == pytest.approx(0, abs=1e-9)
