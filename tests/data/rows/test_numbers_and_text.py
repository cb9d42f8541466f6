"""Numbers that hide among text, narrow integers and quoted names, on both engines."""

import datetime

import pyarrow as pa
import pytest
from servers import on_every_engine
from support import only_row, refused, rows_of

from sqlsurvey import DataError, Design, Query, QueryError, Source, Survey

Y = [n % 7 for n in range(40)]


def ages(different, *bad):
    cells = [*(str(20 + n % different) for n in range(40 - len(bad))), *bad]
    return pa.table({"y": Y, "age": cells})


@on_every_engine
def test_numbers_with_a_bad_cell_are_no_category(source):
    survey = Survey(source(ages(6, "#DIV/0!", "#DIV/0!")), Design(1))
    for call in (lambda: survey.table(["y", "age"]), lambda: survey.regress("y ~ age")):
        with refused(DataError, "age", "2 rows: '#DIV/0!'", "missing=", "C(age)"):
            call()


@pytest.mark.parametrize(
    ("given", "variable", "levels"),
    [
        (ages(5, "?"), "age", 6),
        (ages(6, "?", "?", "?"), "age", 7),
        (ages(6, "?"), "C(age)", 7),
        (ages(6, "?"), "trim(age)", 7),
        (Source(ages(6, "?"), types={"age": "text"}), "age", 7),
        (Query("FROM t", t=Source(ages(6, "?"), types={"age": "text"})), "age", 7),
        (Source(ages(6, "?"), labels={"age": {"?": "Unknown"}}), "age", 7),
    ],
)
def test_other_text_is_a_category(given, variable, levels):
    assert len(rows_of(Survey(given, Design(1)).table(variable))) == levels


def test_a_bad_cell_is_seen_through_case_and_beside_words_for_missing():
    survey = Survey(ages(6, "?", *["N/A"] * 10), Design(1))
    with refused(DataError, "'?'"):
        survey.table({"adults": "CASE WHEN y >= 0 THEN age END"})


NARROW = pa.table(
    {
        "age": pa.array([100, 120], "int8"),
        "pay": pa.array([100_000, 200_000], "int32"),
        "day": [datetime.date(2030, 1, 1)] * 2,
        "huge": [2**62, 1],
    }
)


@on_every_engine
def test_narrow_integers_do_not_overflow(source):
    survey = Survey(source(NARROW), Design(1)).with_columns({"years": "nullif(age, 0)"})
    totals = survey.total(["age * age", "years + years", "pay * pay"])
    assert [row["estimate"] for row in rows_of(totals)] == [24_400, 440, 5e10]
    # Days that are added to a date can't be wider than an INTEGER.
    later = survey.count(where="day + age * 2 > DATE '2030-08-01'")
    assert only_row(later)["estimate"] == 1


def test_unsigned_integers_may_differ_by_less_than_zero():
    table = pa.table({"a": pa.array([1, 5], "uint8"), "b": pa.array([4, 4], "uint8")})
    assert only_row(Survey(table, Design(1)).total("a - b"))["estimate"] == -2


@on_every_engine
def test_an_overflow_names_its_expression(source):
    with refused(DataError, "'huge * 4'", "DOUBLE"):
        Survey(source(NARROW), Design(1)).total(["age * 2", "huge * 4"])


@on_every_engine
def test_text_in_double_quotes_is_a_column(source):
    table = pa.table({"sch.wide": ["Yes", "No", 'a "b"'], 'it\'s "w"': [1, 2, 4]})
    survey = Survey(source(table), Design('"it\'s ""w""" * 2'))
    where = """"sch.wide" IN ('Yes', 'a "b"') -- it's "so\""""
    assert only_row(survey.count(where=where))["estimate"] == 10
    with refused(QueryError, "Yes", "single quotes"):
        survey.count(where='"sch.wide" = "Yes"')
