"""Rows that are no respondents, surplus delimiters, and other things that pass for data."""

import csv
import gzip
import io
from pathlib import Path

import openpyxl
import pytest
from support import only_row, refused

from sqlsurvey import DataError, Design, Source, Survey, SurveyWarning
from sqlsurvey.sources.opening import resolve

TABLE = {"w": [10, 20], "y": [1, 2]}
QUALTRICS = [["ResponseId", "y"], ["Response ID", "How many\nbicycles?"]]
IDS = ['{"ImportId":"_recordId"}', '{"ImportId":"QID1"}']
CHOICES = ["", "", "Bus", "Car", "Tram", "Bicycle", "Foot"]


@pytest.fixture(params=["csv", "xlsx"])
def save(request, tmp_path):
    def save(rows, name="data"):
        path = tmp_path / f"{name}.{request.param}"
        if request.param == "csv":
            csv.writer(text := io.StringIO()).writerows(rows)
            path.write_bytes(text.getvalue().encode())
        else:
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(row)
            book.save(path)
        return path

    return save


@pytest.mark.parametrize(
    ("head", "remark"),
    [
        ([*QUALTRICS, IDS], "2 further header rows of Qualtrics"),
        ([["Wave 2"], *QUALTRICS, IDS], "2 further header rows of Qualtrics"),
        ([["id", "y"], ["Id", "Why?\n" * 4000], IDS], "2 further header rows of Qualtrics"),
        (QUALTRICS, "1 further header row of Qualtrics"),
        ([["Respondent ID", "y"], ["", "Response"]], "1 further header row of SurveyMonkey"),
        ([["id", "y"], ["", "Open-Ended Response"]], "1 further header row of SurveyMonkey"),
    ],
)
def test_further_header_rows_are_skipped(engine, read, save, head, remark):
    relation = resolve(save([*head, [1, 5], [2, 7]]), engine)
    assert read(relation, ["y"])["y"] == [5, 7]
    assert remark in relation.reading[0]


def test_a_sparse_header_of_surveymonkey_is_no_title(read, save):
    names = ["Respondent ID", "Collector ID", "Travel", "", "", "", ""]
    path = save([names, CHOICES, [1, 9, *CHOICES[2:]], [2, 9, *CHOICES[2:]]])
    assert read(path, ["Respondent ID"])["Respondent ID"] == [1, 2]


def test_a_first_respondent_with_no_id_stays(read, save):
    path = save([["respondent_id", "status", "y"], ["", "Response", 1], [2, "Response", 2]])
    assert read(path, ["y"])["y"] == [1, 2]


@pytest.mark.parametrize("label", ["Total", "Grand total", "Celkem", "Whole country", ""])
def test_a_row_of_totals_is_warned_of(save, label):
    rows = [["a", 10, 1.5], ["b", 20, -2], ["c", 35, 3], [label, 65, 2.5], ["", "", ""]]
    survey = Survey(save([["name", "w", "y"], *rows]), Design(1))
    with pytest.warns(SurveyWarning, match=f"{label}.* adds up the rows above it in 'w', 'y'"):
        assert only_row(survey.count())["estimate"] == 4
    survey.mean("y")  # A second warning would be an error.


def test_totals_are_found_in_a_packed_file_with_decimal_commas(read, write):
    path = write(gzip.compress(b"k;w\na;1.000,5\nb;2,25\nSumme;1.002,75\n"), "data.csv.gz")
    with pytest.warns(SurveyWarning, match="'Summe'"):
        read(path)


@pytest.mark.parametrize(
    "rows", ["a,10,1\nb,20,2\nc,30,3", "a,10,1\nb,20,2\nTotal,40,6", "a,1,1\nb,1,2\nc,1,3\nd,1,6"]
)
def test_an_ordinary_last_row_is_not(read, write, rows):
    assert len(read(write(f"name,w,y\n{rows}\n"))["w"]) == rows.count("\n") + 1


@pytest.mark.parametrize(
    "text",
    [
        "w,y\n10,1,\n20,2,\n",
        "w;y;\n10;1\n20;2\n",
        "Title\n\nw\ty\n10\t1\t\n20\t2\t\n",
        "Title\nw,y,\n10,1\n20,2\n",
        '"w"\t"y"\n"1"\t10\t1\n"2"\t20\t2\n',
        '"w" "y"\n"4" 10 1\n"9" 20 2\n',
    ],
)
def test_a_surplus_cell_with_a_known_cause(read, write, text):
    assert read(write(text), ["w", "y"]) == TABLE


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("w,y\n1,10,1\n2,20,2\n", "row names"),
        ('"w","y"\n"1",10,\n"2",20,\n', "row names"),
        ("w,y\n" + "10,1,\n" * 4000 + "10,1,5\n", "line 4002"),
        ("w,y\n" + "10,1,\n" * 4000 + "10,\n", "line 4002"),
    ],
    ids=["unquoted", "or a last delimiter", "late cell", "late gap"],
)
def test_any_other_surplus_cell_is_refused(read, write, text, words):
    with refused(DataError, words):
        read(write(text))


def test_a_column_that_one_file_lacks_is_warned_of_when_used(save):
    paths = [save([["w", "y"], [10, 1]], "first"), save([["w", "z"], [20, 2]], "second")]
    survey = Survey(paths, Design("w"))
    assert only_row(survey.count())["estimate"] == 30
    with pytest.warns(SurveyWarning, match=r"'y' is not in \S*second"):
        survey.count(where="y = 1")


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        *[(word, "cp1250") for word in ("Łódź", "Wrocław", "Dvořák", "Košice", "Győr", "Braşov")],
        ("Muğla", "cp1254"),
        ("Уфа", "cp1251"),
    ],
)
def test_foreign_letters_in_use_are_warned_of(read, write, word, encoding):
    path = write(f"town,y\n{word},1\n".encode(encoding))
    assert read(path, ["y"]) == {"y": [1]}
    assert read(Source(path, encoding=encoding))["town"] == [word]
    with pytest.warns(SurveyWarning, match="'town'.*encoding="):
        read(path)


def test_western_letters_are_not(read, write):
    words = "Besançon créée cœur Tromsø Århus Größe Jyväskylä São regiões España ¿Qué Forlì £20"
    words = sorted([*words.split(), "Garðabær", "Þór", "5 m³", "1º", "Nº 2", "Liège", "l’été"])
    assert read(write("\n".join(["town", *words]).encode("cp1252")))["town"] == words


def test_error_cells_of_the_old_workbook_format(read):
    path = Path(__file__).parents[1] / "data/formats/errors.xls"
    with refused(DataError, "#DIV/0!"):
        Survey(path, Design(1)).mean("y")
    values = read(Source(path, missing=["#DIV/0!"]), keys=())
    assert values == {"id": [1, 2, 3], "y": [1.5, None, 2.5], "z": [4, None, 6]}


def test_a_far_stray_cell_is_named_before_it_fills_the_memory(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["w", "y"])
    book.active["CU1000000"] = 1
    book.save(tmp_path / "stray.xlsx")
    with refused(DataError, "CU1000000"):
        Survey(tmp_path / "stray.xlsx", Design(1))
