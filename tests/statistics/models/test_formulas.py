"""Reading a formula. Any text gives a model or a QueryError."""

from contextlib import suppress
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model_sample import SURVEY, column
from support import refused, survey_warnings

from sqlsurvey import DataError, Model, QueryError
from sqlsurvey.statistics.models.formula import read_formula

PIECES = [
    *"xg01+-*:^/.~,()[]{}'\"`;\\é \n\0",
    *("age", "api.stu", "2.5", "--", "C(", "I(", "ln(", "offset(", "ref=", '"a b"', "'u'"),
]
SOUP = st.lists(st.sampled_from(PIECES), max_size=12).map("".join)


def joined(parts):
    """A formula's text and its set of terms, from those of two smaller formulas."""
    (left, a), sign, (right, b) = parts
    products = {one | other for one in a for other in b}
    return f"({left}){sign}({right})", {"+": a | b, ":": products, "*": a | b | products}[sign]


WELL_FORMED = st.recursive(
    st.sampled_from(["x", "g", "age", "ln(age)"]).map(lambda name: (name, {frozenset([name])})),
    lambda inner: st.tuples(inner, st.sampled_from("+:*"), inner).map(joined),
    max_leaves=6,
)


def terms_of(text):
    return [tuple(f.column.name for f in term) for term in read_formula(text).terms]


@settings(max_examples=20 * settings().max_examples)
@given(st.text() | SOUP | SOUP.map("y ~ {}".format) | SOUP.map("{} ~ x".format))
def test_any_text_is_read_or_refused(text):
    with suppress(QueryError):
        assert read_formula(text).terms


@given(WELL_FORMED, st.just("") | SOUP, st.sampled_from(["{}{}", "{} + I(x{})"]))
def test_any_text_is_fitted_or_refused(formula, soup, frame):
    with survey_warnings(), suppress(QueryError, DataError):
        assert isinstance(SURVEY.regress("y ~ " + frame.format(formula[0], soup)), Model)


@settings(max_examples=5 * settings().max_examples)
@given(WELL_FORMED)
def test_terms_expand_as_sets_do_and_come_by_degree(formula):
    text, expected = formula
    intercept, *terms = terms_of(f"y ~ {text}")
    assert intercept == ()
    assert len(terms) == len(expected)
    assert set(map(frozenset, terms)) == expected
    assert all(len(a) <= len(b) for a, b in combinations(terms, 2))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y ~ b:a + a * c", [(), ("a",), ("c",), ("b", "a"), ("a", "c")]),
        ("y ~ -1 + api.stu", [("api.stu",)]),
        ("(s ~ 'a~') ~ 0 + C(race, ref='a, b)')", [("race",)]),
        ("y ~ x + X + I(s = 'log(^')", [(), ("x",), ("I(s = 'log(^')",)]),
        ("y ~ I(1 - x ^ 2) + I(-(x ^ 2)) - 1", [("I(1 - x ^ 2)",), ("I(-(x ^ 2))",)]),
    ],
)
def test_terms(text, expected):
    assert terms_of(text) == expected


def test_an_offset_that_is_typed_twice_counts_once():
    assert len(read_formula("y ~ offset(x) + g + offset(x)").offsets) == 1


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("LOG (y) ~ x", "ln or log10"),
        ("y ~ x ^ 2", "pow(x, 2)"),
        ("y ~ a / x", "I(a / b)"),
        ("y ~ .", "List the columns"),
        ("y ~ a * x - x", "can't be removed"),
        ("y ~ I(-x ^ 2)", "write the brackets"),
        ("y ~ exp(-(x - 1) ** 2 / 2)", "write the brackets"),
        ("y ~ x:offset(age)", "only be added"),
        ("y ~ C(k, ref=1) + C(k, ref=2):x", "two references"),
        ("y ~ factor(k)", "C(x)"),
        ("y ~ x * as.factor (k)", "C(x)"),
        ("factor(k) ~ x", "C(x)"),
        ("y ~ relevel(factor(k), ref = 2)", "C(x, ref="),
        ("y ~ poly(x, 2)", "I(x ^ 2)"),
        ("y ~ splines::ns(x, df = 3)", "rcs(x, 4)"),
        ("y ~ I(k %in% c(1, 2))", "IN (1, 2)"),
        ("y ~ x + (1 | c)", "random effects"),
        ("y ~ i.a##i.g", "a * b"),
        ("cbind(k, 3 - k) ~ x", "the share"),
        ("y ~ C(k, 2)", "ref=3"),
        ("y ~ ln(x", "not closed"),
        ("y ~ x +", "too soon"),
        ("y ~ 0", "no terms"),
        ("~ x", "a response"),
        (None, "takes text"),
        pytest.param("y ~ " + "(" * 999 + "x" + ")" * 999, "50 deep", id="depth"),
        pytest.param("y ~ " + "*".join(f"x{n}" for n in range(40)), "500 terms", id="terms"),
        pytest.param("y ~ " + ":".join(f"x{n}" for n in range(21)), "20 factors", id="factors"),
    ],
)
def test_a_formula_is_refused(text, phrase):
    with refused(QueryError, phrase):
        read_formula(text)


def test_names_and_references():
    model = SURVEY.regress("y ~ rank + b + x:C(k = 2, ref=TRUE) + x + C(a, ref='q')")
    assert column(model, "term") == [
        *("Intercept", "rank[mid]", "rank[high]", "b[true]", "x", "a[p]", "a[r]"),
        "x:k = 2[false]",
    ]
    assert column(SURVEY.regress("y ~ a", where="a > 'p'"), "term") == ["Intercept", "a[r]"]
    with refused(QueryError, "ref=p", "q", "r"):
        SURVEY.regress("y ~ C(a, ref='p')", where="a > 'p'")


@pytest.mark.parametrize(
    "terms", ["C(k, ref=2) + x + K:x", "k * x + C(k, ref=2)", "C(k) + C(k, ref=2) * x"]
)
def test_a_factor_keeps_its_reference_in_every_term(terms):
    model = SURVEY.regress(f"y ~ {terms}")
    assert column(model, "term") == ["Intercept", "k[1]", "k[3]", "x", "k[1]:x", "k[3]:x"]


def test_a_name_of_r_in_quotes_or_as_a_column_is_no_habit():
    assert terms_of("y ~ scale + I(s = 'factor(x)')")[1:] == [("scale",), ("I(s = 'factor(x)')",)]


def test_the_rows_of_a_categorical_response():
    model = SURVEY.regress("C(rank, ref='mid') ~ x", family="multinomial")
    assert column(model, "level") == ["low", "low", "high", "high"]
    assert column(model, "term") == ["Intercept", "x"] * 2
    model = SURVEY.regress("rank ~ x", family="ordinal")
    assert column(model, "level") == [None, "low", "mid"]
    assert column(model, "term") == ["x", "Threshold", "Threshold"]
