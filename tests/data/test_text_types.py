"""The type and the values that a column of a text file gets."""

import math

import pytest

from sqlsurvey import DataError, QueryError
from sqlsurvey.data.options import Source

LATE = 3000
"""More rows than are looked at to guess how a column is best kept."""


@pytest.fixture
def column(read, write):
    """Read one column's cells, after `LATE` copies of `filler` if one is given."""

    def column(cells, filler=None, delimiter=",", keys=(), **options):
        before = [filler] * LATE if filler else []
        rows = [f"{row}{delimiter}{cell}\n" for row, cell in enumerate([*before, *cells])]
        found = read(Source(write(f"row{delimiter}x\n" + "".join(rows)), **options), keys=keys)
        return {key: values[len(before) :] for key, values in found.items() if key != "row"}

    return column


def same(found, expected):
    return [(type(v), v) for v in found] == [(type(v), v) for v in expected]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", "-2", "+3", " 4 ", "", "\u00a05"], [1, -2, 3, 4, None, 5]),
        (["1", "NA", "N/A", "#N/A", "NULL", "NaN", ".", " "], [1] + [None] * 7),
        (["1.5", "NaN", "NA", ".", "nan"], [1.5, None, None, None, None]),
        ([".5", "5.", "1e3", "-1.5E-2", "-Inf"], [0.5, 5.0, 1000.0, -0.015, -math.inf]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        (['"1,234"', '"1,234,567"', "5"], [1234, 1234567, 5]),
        (['"1,234.5"', "1.234"], [1234.5, 1.234]),
        (['"1,5"', "2.5"], ["1,5", "2.5"]),
        (["1'234.5", "1\u202f234\u202f567", "1 000"], [1234.5, 1234567.0, 1000.0]),
        (["TRUE", "false", " True", "NA", "."], [True, False, True, None, None]),
        (["F", "F", "T"], ["F", "F", "T"]),
        (["true", "1"], ["true", "1"]),
        (["0x10", "1"], ["0x10", "1"]),
        (["yes", "NA", "N/A", "NULL", ".", " "], ["yes", None, "N/A", "NULL", ".", None]),
        (["", "NA"], [None, None]),
    ],
)
def test_cells(column, cells, expected):
    assert same(column(cells)["x"], expected)


@pytest.mark.parametrize(
    ("filler", "cells", "expected"),
    [
        ("1", ["2.6", "3"], [2.6, 3.0]),
        ("1", ["refused", "07", "3"], ["refused", "07", "3"]),
        ("1", ["x", "NA", "100"], ["x", None, "100"]),
        ("1.5", ["refused", "2.50"], ["refused", "2.50"]),
        ("1.5", ["1_0", "2.50"], ["1_0", "2.50"]),
        ("1.5", ["+-1"], ["+-1"]),
        ("1.5", ['"1,234.5"', "NaN", " 2"], [1234.5, None, 2.0]),
        ("NA", ["true"], [True]),
    ],
)
def test_late_cells_count(column, filler, cells, expected):
    assert same(column(cells, filler)["x"], expected)


def test_decimal_commas_among_commas_must_be_named(column):
    with pytest.raises(DataError, match=r"'x' .* '1,5'.* decimal=.* types="):
        column(['"1,5"', "2"])
    assert same(column(['"1,5"', "2"], decimal=",")["x"], [1.5, 2.0])
    assert same(column(['"1,5"', "2"], types={"x": "number"})["x"], [1.5, 2.0])


def test_na_among_codes_of_two_capitals_must_be_settled(column):
    with pytest.raises(DataError, match=r"'x' holds NA.* types=.* missing="):
        column(["ZA", "NA", "BW"])
    assert column(["ZA", "NA"], types={"x": "text"})["x"] == ["ZA", "NA"]
    assert column(["M", "NA", "F"])["x"] == ["M", None, "F"]


def test_one_number_with_two_paddings_is_no_key(column):
    with pytest.raises(DataError, match=r"1 and 01.* types="):
        column(["01", "02"], "1", keys=["x"])
    assert column(["01", "1"])["x"] == [1, 1]
    assert column(["01.1", "01.10"], keys=["x"])["ids", "x"] == ["01.1", "01.10"]


@pytest.mark.parametrize(
    ("filler", "cells", "numbers", "roles"),
    [
        ("7", ["01", "2", "NA"], [1, 2, None], ["ids", "labels"]),
        ("1.2", ["1.1", "1.10", "NA"], [1.1, 1.1, None], ["ids"]),
        (None, ["10E1", "1E2", "NA"], [100.0, 100.0, None], ["ids", "labels"]),
        (
            None,
            ["1" + "0" * 20, "1" + "0" * 19 + "1", "NA"],
            [10**20, 10**20 + 1, None],
            ["ids", "labels"],
        ),
        (None, ["1.0", "1", "NA"], [1.0, 1.0, None], []),
        (None, ["10", "0", "NA"], [10, 0, None], []),
    ],
)
def test_spelling_tells_ids_apart(column, filler, cells, numbers, roles):
    spelled = {(role, "x"): [*cells[:2], None] for role in roles}
    assert column(cells, filler, keys=["x"]) == {"x": numbers, **spelled}


@pytest.mark.parametrize(
    ("filler", "cells", "expected"),
    [
        (None, ["1.234,5", "1.234", "0,125"], [1234.5, 1234.0, 0.125]),
        (None, ["1.234.567", "1.234"], [1234567, 1234]),
        (None, ["1.234", "0.125"], [1.234, 0.125]),
        ("1.234", ["1.234", "2,5"], [1234.0, 2.5]),
        ("1.234", ["1.234", "2.5"], [1.234, 2.5]),
    ],
)
def test_marks_come_from_the_values(column, filler, cells, expected):
    assert same(column(cells, filler, ";")["x"], expected)


def test_marks_come_from_other_columns_and_differ_by_file(read, write):
    files = [write("x;y\n1.234;0,5\n", "a.csv"), write("x\ty\n1.234\t0.5\n", "b.csv")]
    assert read(files, ["x"], keys=()) == {"x": [1.234, 1234.0]}


@pytest.mark.parametrize(
    "content", ["x;w\n1.234;1\n987;2\n", "x\tw\n1,234\t1\n", "x;w;id\n1.234;0,5;1.1\n"]
)
def test_two_readings_are_refused(read, write, content):
    with pytest.raises(DataError, match=r"'x' of .*data\.csv .* '1.234'.* decimal="):
        read(write(content), ["x"], keys=())


@pytest.mark.parametrize(
    ("options", "cells", "expected"),
    [
        ({"decimal": ","}, ["1.234", "1,234"], [1234.0, 1.234]),
        ({"decimal": "."}, ["1.234", "1,234"], [1.234, 1234.0]),
        ({"thousands": "."}, ["1.234", "5"], [1234, 5]),
        ({"thousands": ","}, ["1.234", "5"], [1.234, 5.0]),
        ({"thousands": " "}, ["1,234", "1 234"], [1.234, 1234.0]),
        ({"thousands": " ", "decimal": ","}, ["1.234", "5"], ["1.234", "5"]),
        ({"decimal": ","}, ["1.5", "5"], ["1.5", "5"]),
    ],
)
def test_marks_that_are_given(column, options, cells, expected):
    assert same(column(cells, delimiter=";", **options)["x"], expected)


@pytest.mark.parametrize(
    ("codes", "filler", "cells", "expected"),
    [
        ([-9], None, ["-9", "-9.0", " -9,0", "-09", "9", "-90"], [None] * 4 + [9, -90]),
        (["-9"], "1.5", ["-9.00", "-9e0", "-9.000", "-9.5"], [None, None, None, -9.5]),
        ([9], None, ["9.000", "9,000", "0,5"], [9000.0, None, 0.5]),
        ([9999, 0.5], None, ["9.999", "0,50", "1,5"], [None, None, 1.5]),
        (["refused", "don't (know)"], "1", ["refused", "don't (know) ", "2"], [None, None, 2]),
        (["refused"], None, ["refused", "1.234,5"], [None, 1234.5]),
        ([-9, "NA"], None, ["-9.0", "NA", "ZA"], [None, None, "ZA"]),
        ([-9], None, ["true", "-9"], [True, None]),
        ([2**53 + 1], None, [str(2**53 + 1), str(2**53)], [None, 2**53]),
        ([math.inf], None, ["Inf", "1.5"], [None, 1.5]),
    ],
)
def test_missing_codes(column, codes, filler, cells, expected):
    assert same(column(cells, filler, ";", missing={"X": codes})["x"], expected)


def test_codes_apply_to_their_columns_and_drop_no_row(read, write):
    path = write("a,b\n1,9\n9,9\n")
    assert read(Source(path, missing=[9])) == {"a": [1, None], "b": [None, None]}
    assert read(Source(path, missing={"a": [9]})) == {"a": [1, None], "b": [9, 9]}


def test_codes_for_an_unknown_column_are_refused(read, write):
    with pytest.raises(QueryError, match=r"missing names 'incme'.* 'income'"):
        read(Source(write("income\n1\n"), missing={"incme": [9]}))


def test_a_list_of_answers_is_not_a_decimal(read, write):
    assert read(write('w,chosen\n1.5,"1,2"\n')) == {"w": [1.5], "chosen": ["1,2"]}
