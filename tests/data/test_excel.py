"""Workbooks follow the rules of text files, and lose nothing that a cell stores."""

import datetime
import zipfile

import openpyxl
import pytest
from support import only_row, refused

from sqlsurvey import DataError, Design, Survey
from sqlsurvey.data import excel
from sqlsurvey.data.files import paths
from sqlsurvey.data.opening import resolve
from sqlsurvey.data.options import Source

ROWS = [["a", "b"], [1, "x"], [2, "y"]]
TABLE = {"a": [1, 2], "b": ["x", "y"]}


@pytest.fixture
def save(tmp_path):
    """Write a workbook whose sheets are given by name, as lists of rows."""

    def save(name="data.xlsx", hidden=(), **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            sheet.sheet_state = "hidden" if title in hidden else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / name)
        return tmp_path / name

    return save


@pytest.fixture
def column(read, save):
    def column(cells, **options):
        path = save(data=[["row", "x"], *enumerate(cells)])
        return read(Source(path, **options), keys=())["x"]

    return column


def replace_in_sheet(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old in members["xl/worksheets/sheet1.xml"]
    members["xl/worksheets/sheet1.xml"] = members["xl/worksheets/sheet1.xml"].replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_titles_margins_and_blank_rows_are_skipped(engine, read, save):
    rows = [[], ["Survey"], [], [" a", "b "], [1, "x"], [], [" ", None], [2, " y"]]
    relation = resolve(save(data=[[None, *row] for row in rows]), engine)
    assert read(relation) == TABLE
    assert relation.reading == ("1 workbook at sheet 'data', header on row 4",)


def test_skip_counts_rows(read, save):
    assert read(Source(save(data=[[], ["Ids", "Answers"], *ROWS]), skip=2)) == TABLE


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([1.234, 1e-300, 1e20, -0.1], [1.234, 1e-300, 1e20, -0.1]),
        ([1.234, "2.5", " 3 ", "NA"], [1.234, 2.5, 3, None]),
        ([1.234, "2,5", "1.234"], [1.234, 2.5, 1234]),
        ([1, "#N/A", None], [1, None, None]),
        ([1] * 300 + ["refused"], ["1"] * 300 + ["refused"]),
        ([True, "FALSE"], [True, False]),
        (
            [datetime.date(2024, 5, 1), datetime.datetime(2024, 5, 1, 9), datetime.time(9, 30)],
            ["2024-05-01", "2024-05-01 09:00:00", "09:30:00"],
        ),
        ([datetime.timedelta(hours=30, minutes=5)], ["30:05:00"]),
    ],
)
def test_cells(column, cells, expected):
    assert column(cells) == expected


def test_every_digit_of_a_double_is_kept(read, save):
    path = save(data=[["x"], [0.5]])
    replace_in_sheet(path, b"<v>0.5</v>", b"<v>0.30000000000000004</v>")
    assert read(path) == {"x": [0.1 + 0.2]}


def test_only_numbers_stored_as_text_can_be_in_doubt(column):
    with refused(DataError, "'x'", "decimal="):
        column([1.5, "1.234"])
    assert column([1.5, "1.234"], decimal=",") == [1.5, 1234]


def test_an_error_cell_is_not_missing_unless_listed(save):
    path = save(data=[[None, "x"], [None, 1], [None, "#DIV/0!"], [None, -9], [None, 2]])
    with refused(DataError, "#DIV/0!", "missing"):
        Survey(path, Design(1)).total("x")
    survey = Survey(Source(path, missing=["#DIV/0!", -9]), Design(1))
    assert only_row(survey.total("x"))["estimate"] == 3


def test_a_formula_needs_its_saved_value(read, save):
    path = save(data=[["a", "b"], [1, "=A2*2"]])
    assert read(path, ["a"]) == {"a": [1]}
    with refused(DataError, "'b'", "1 formula", "row 2"):
        read(path)
    with zipfile.ZipFile(path) as archive:
        empty = b"<v />" if b"<v />" in archive.read("xl/worksheets/sheet1.xml") else b"<v></v>"
    replace_in_sheet(path, empty, b"<v>2</v>")
    assert read(path) == {"a": [1], "b": [2]}


def test_the_only_sheet_like_a_table_is_read(read, save):
    others = {"notes": [["Wave"], [2]], "codes": [["name", "label"], ["a", "Age"]], "empty": []}
    assert read(save(**others, data=ROWS, old=ROWS[:2], hidden=["old"])) == TABLE


def test_one_of_several_tables_must_be_chosen(read, save):
    path = save(first=ROWS[:2], second=ROWS)
    with refused(DataError, "'first', 'second'", "sheet="):
        read(path)
    with refused(DataError, "no sheet 'secnd'", "'second'"):
        read(Source(path, sheet="secnd"))
    assert read(Source(path, sheet="Second")) == read(Source(path, sheet=2)) == TABLE


def test_workbooks_are_matched_by_column_name(read, save):
    paths = [save("1.xlsx", data=ROWS[:2]), save("2.xlsx", data=[["B", "A"], ["y", 2]])]
    assert read(paths) == TABLE


def test_a_workbook_is_opened_again_only_when_it_changes(engine, read, save, monkeypatch):
    relation = resolve(save(data=ROWS[:2]), engine)
    with monkeypatch.context() as patched:
        patched.delattr(excel, "_choose_sheet")
        assert read(relation) == {"a": [1], "b": ["x"]}
    save(data=ROWS)
    assert read(relation) == TABLE


def test_what_is_not_a_table_is_refused(read, save, write):
    with refused(DataError, "data.xlsx", "no rows"):
        read(save(data=ROWS[:1]))
    with refused(DataError, "data.xlsx", "damaged"):
        read(write(save(data=ROWS).read_bytes()[:-100], "data.xlsx"))


@pytest.mark.parametrize(
    ("old", "new", "phrase"),
    [
        (b'r="B3"', b'r="XFD1048576"', "the limit is 3,000,000 cells"),
        (b"<sheetData>", b"<sheetData>" + b" " * 5_000_000, "unpacks to over"),
        (b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet', "not a workbook"),
    ],
    ids=["stray cell", "unpacked size", "entity"],
)
def test_limits(read, save, monkeypatch, old, new, phrase):
    monkeypatch.setattr(paths, "RATIO_FROM", 1_000_000)
    path = save(data=ROWS)
    replace_in_sheet(path, old, new)
    with refused(DataError, phrase):
        read(path)
