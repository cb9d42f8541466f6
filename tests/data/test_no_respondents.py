"""Rows that are no respondents, surplus delimiters, and other things that pass for data."""

import csv
import gzip
import io
from pathlib import Path

import openpyxl
import pyreadstat
import pytest
from support import only_row, refused

from sqlsurvey import DataError, Design, Source, Survey, SurveyWarning
from sqlsurvey.data.opening import resolve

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
        ([["year", "y"], ["Year of the file", "Homes"]], "1 further header row of labels"),
        ([["Homes"], ["n", "y"], ["No.", "Homes"], ["Count", "Thousands"]], "2 further header"),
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


@pytest.mark.parametrize(
    ("first", "options"),
    [
        ([1, "refused", "refused"], {}),
        (["", "refused", "NA"], {}),
        (["", "refused", "unsure"], {"missing": ["unsure"]}),
    ],
)
def test_a_first_respondent_with_words_stays(save, first, options):
    path = save([["id", "x", "y"], first, [2, 5, 6], [3, 7, 1]])
    assert only_row(Survey(Source(path, **options), Design(1)).count())["estimate"] == 3


def test_further_rows_label_the_columns_in_tables_and_written_files(save, tmp_path):
    names = ["Respondent ID", "Collector ID", "Travel", "", "Other", "Other"]
    choices = ["", "", "Bus", "Car", "Open-Ended Response", "Why?"]
    survey = Survey(save([names, choices, [1, 9, 1, 0, 0, 0], [2, 9, 0, 1, 1, 0]]), Design(1))
    assert "Car" in str(survey.table("column4"))
    survey.write(tmp_path / "out.dta", drop=names[:2])
    labels = pyreadstat.read_dta(tmp_path / "out.dta", metadataonly=True)[1].column_labels
    assert labels[:4] == ["Bus", "Car", "Other", "Other Why?"]


def test_a_repeated_name_is_an_error_only_where_it_is_used(save):
    path = save([["w", "Other (say)", "Other (say)"], [10, 1, 2], [20, 3, 5]])
    survey = Survey(Source(path, missing=[-9], types={"w": "number"}), Design("w"))
    assert only_row(survey.total("column3"))["estimate"] == 120
    for use in ("Other (say)", '"other (say)" > 1'):
        with refused(DataError, "'Other (say)'", "column2, column3"):
            survey.mean(use)
    with refused(DataError, "column2, column3"):
        Survey([path, save([["w", "Other (say)"], [5, 1]], "b")], Design(1)).mean("Other (say)")


def totalled(label):
    return [["id", "w", "y"], [1, 10, 1.5], [2, 20, -2], [3, 35, 3], [label, 65, 2.5], [""] * 3]


@pytest.mark.parametrize(
    ("label", "notes"),
    [
        ("Total", []),
        ("Celkem", [["Source: us"]]),
        ("Total", [["Source: us\nWave one", "", ""]]),
        ("Total", [["Source:\nus, and others", "", ""]]),
    ],
)
def test_a_labelled_row_of_totals_is_left_out(save, label, notes):
    survey = Survey(save([*totalled(label), *notes]), Design("w"))
    assert only_row(survey.total("id"))["estimate"] == 10 + 40 + 105
    assert "left out as totals" in survey.check().reading


@pytest.mark.parametrize("label", ["Whole country", ""])
def test_any_other_row_of_totals_is_refused_until_settled(save, label):
    path = save(totalled(label))
    with refused(DataError, label, "adds up the rows above it in 'w', 'y'", "skip_last=1"):
        Survey(path, Design(1)).count()
    for skip_last, total in {0: 130, 1: 65, 2: 30}.items():
        survey = Survey(Source(path, skip_last=skip_last), Design("w"))
        assert only_row(survey.count())["estimate"] == total


@pytest.mark.parametrize("under", [["Mean", 21.7, 0.8], ["Source", "us", ""]])
def test_totals_with_more_than_notes_under_them_are_refused_until_settled(save, under):
    path = save([*totalled("Total"), under])
    with refused(DataError, "1 row from the end", "'Total'", "skip_last=2"):
        Survey(path, Design(1)).count()
    assert only_row(Survey(Source(path, skip_last=2), Design("w")).count())["estimate"] == 65


def test_an_answer_is_not_taken_for_the_label_of_totals(read, write):
    rows = "said,trips,age\nNever,1,30\n{},1,41\nAll of the time,2,25\n"
    assert len(read(write(rows.format("All of the time")))["age"]) == 3
    with refused(DataError, "skip_last=0"):
        read(write(rows.format("Often")))


def test_totals_are_found_in_a_packed_file_with_decimal_commas(read, write):
    path = write(gzip.compress(b"k;w\na;1.000,5\nb;2,25\nSumme;1.002,75\n"), "data.csv.gz")
    assert read(path) == {"k": ["a", "b"], "w": [1000.5, 2.25]}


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


def test_error_cells_of_the_old_workbook_format(read):
    path = Path(__file__).parents[1] / "fixtures/formats/errors.xls"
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
