"""Rows and headers of text files, as people save them."""

import gzip
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest
from support import only_row, refused, rows_of, survey_warnings

from sqlsurvey import DataError, Design, Survey, SurveyWarning
from sqlsurvey.data.files import paths
from sqlsurvey.data.opening import connect, resolve
from sqlsurvey.data.options import Source

TABLE = {"a": [1, 2], "b": ["x", "y"]}


@pytest.mark.parametrize(
    "content",
    [
        "a,b\n1,x\n2,y",
        "a;b\r\n1;x\r\n2;y\r\n",
        "a|b\r1|x\r2|y\r",
        "a\tb\n1\tx\r\n2\ty\n",
        '\ufeff"a", b \n 1 , "x"\n"2","y "\n',
        "Survey,\nProvisional\n,\n\na,b\n1,x\n2,y\n",
        '"A title\nin two lines"\r\na,b\r\n1,x\r\n2,y\r\n',
        "a,b\n\n1,x\n,\n , \n2,y\n,\n",
        "a,b\n1,x\n   \n,,,\n2,y\n\x1a",
        "sep=;\r\na;b\r\n1;x\r\n2;y\r\n",
        "sep=:\nTitle\na:b\n1:x\n2:y\n",
        'a,   b\n1,   "x"\n2,   "y"\n',
    ],
)
def test_layouts(read, write, content):
    assert read(write(content)) == TABLE


def test_gzip(read, write):
    assert read(write(gzip.compress(b"a,b\n1,x\n2,y\n"), "data.csv.gz")) == TABLE


def test_a_file_that_unpacks_to_too_much_is_refused(read, write, monkeypatch):
    monkeypatch.setattr(paths, "RATIO_FROM", 1_000_000)
    with pytest.raises(DataError, match=r"unpacks to over .* and over 200 times"):
        read(write(gzip.compress(b"a,b\n" + b"1,1\n" * 1_000_000), "data.csv.gz"))


def test_details_of_an_export_are_titles(read, write):
    path = write("Exported,2024-05-01\nBy,Ann\n\na,b,c\n1,2,3\n")
    assert read(path) == {"a": [1], "b": [2], "c": [3]}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ('Notes,here\n"open,\na,b\n1,x\n2,y\n', {"skip": 2}),
        ("a'b\n1'x\n2'y\n", {"delimiter": "'"}),
        ('a b\n1 "x"\n2 y\n', {"delimiter": " "}),
        ("a§b\n1§x\n2§y\n".encode("cp1252"), {"delimiter": "§", "encoding": "cp1252"}),
        ("a,b\n1,x\n2,y\n".encode("utf-32-be"), {"encoding": "UTF-32-BE"}),
        ("a,b\n1,x\n2,y\n".encode("utf-16"), {"encoding": "cp1252"}),
        ('a,b\n1,x\n2,y\n\nSource: us, in, 2024\n"Note"\n', {"skip_last": 2}),
        ("a,b\n1,x\n2,y\n".encode("cp500"), {"encoding": "cp500"}),
    ],
)
def test_options(read, write, content, options):
    assert read(Source(write(content), **options)) == TABLE


def test_another_script_is_read_in_the_encoding_given(read, write):
    path = write("город\nМосква\n".encode("cp1251"))
    assert read(Source(path, encoding="cp1251")) == {"город": ["Москва"]}


@pytest.mark.parametrize("above", [0, 30_000])
def test_no_encoding_is_guessed(read, write, above):
    path = write(b"a,b\r\n" + b"1,x\r\n" * above + "2,Plzeň\r\n".encode("cp1250"))
    with refused(DataError, f"line {above + 2} ", "encoding=", "Excel", "cp1252"):
        read(path)
    assert read(Source(path, encoding="cp1250"))["b"][-1] == "Plzeň"


def test_a_file_of_margins_is_decoded_like_any_other(write):
    survey = Survey(write("town\nKöln\nBonn\n"), Design(1))
    path = write("town,population\nKöln,9\nBonn,3\n".encode("cp1252"), "margins.csv")
    with refused(DataError, "margins.csv", "encoding="):
        survey.poststratify("town", path)
    weighted = survey.poststratify("town", Source(path, encoding="cp1252"))
    assert only_row(weighted.count(where="town = 'Köln'"))["estimate"] == pytest.approx(9)


def test_an_accent_stored_apart_joins_its_letter(read, write):
    assert read(write("n,e\u0301\n1,o\u0308\n2,ö\n")) == {"n": [1, 2], "é": ["ö", "ö"]}


def test_check_says_how_the_file_was_read(write):
    path = write("Title\nw;x\n1,5;é\n2;y\n".encode("utf-16"))
    summary = " ".join(str(Survey(path, Design("w")).check()).split())
    assert "separated by semicolons, in utf-16le, header on line 2, decimal commas" in summary


def test_a_line_break_in_a_name_loses_no_row(read, write):
    assert read(write('"a\nb",c\r\n1,2\r\n')) == {"a\nb": [1], "c": [2]}


def test_no_row_is_taken_for_a_comment_or_a_quotation(read, write):
    path = write("x,town\n#N/A,'s-Hertogenbosch\n1,Ede\n2,Students'\n")
    assert read(path) == {"x": [1, 2, None], "town": ["Ede", "Students'", "'s-Hertogenbosch"]}


def test_a_row_that_is_empty_only_in_the_columns_used_stays(read, write):
    assert read(write("a,b\n1,x\n,y\n,\n"), ["a"]) == {"a": [1, None]}


def test_a_scan_of_no_columns_has_every_row(engine, write):
    with engine.session() as session:
        scan = resolve(write("a,b\n1,x\n,y\n,\n"), engine).scan(session, [])
        assert session.fetch("data/rows", table=scan.table, columns=()).num_rows == 2


def test_names(read, write):
    path = write(',"a ""b""",file,file_index,x,X\n1,2,3,4,5,6\n')
    names = ["column1", 'a "b"', "file", "file_index", "X"]
    assert read(path, names) == dict(zip(names, [[1], [2], [3], [4], [6]], strict=True))
    with pytest.raises(DataError, match="letter case"):
        read(path, ["x", "X"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('Title\n\na,b\n1,"two\nlines"\n2,y\n2,y\n2,y\n\n3\n', "1 row does not: line 10 has 1"),
        ("a,town,b\n1,Washington, DC,\n2,Ede,3\n", "line 2 has 4"),
        ("a,b\n1,2\n" + "1,2,3\n" * 8, "8 rows do not: line 3 has 3.* and 3 more"),
        ("a,b\n" + "1,5,2,5\n" * 3, "line 2 has 4"),
        ("y\n1,5\n2,5\n", "line 2 has 2"),
        ('a,b\n1,"x\n2,y\n', "quoted cell on line 2"),
        ("1,5,1\n2,2,3\n", "repeats '1', so it is no header"),
        ("a,b\n1,x\n2,y\nSource: us\n", "line 4 has 1.*skip_last="),
        ("a,b\n1,x\n".encode("utf-16-le"), "NUL.* encoding="),
        ("", r"data\.csv has no rows"),
        ("a,b\n,\n", r"data\.csv has no rows"),
        pytest.param("a,b\n" + ",\n" * 10_000, r"data\.csv has no rows", id="only blank rows"),
        (b"a,b\n1,K\xc3\xb6ln\n1,K\xf6ln\n", "line 3 is not text.* encoding="),
        ("a,b\n1,Москва\n".encode("cp1251"), "line 2 is not text.* encoding="),
        ("a,b\n1,x\n".encode("utf-16")[:-1], "not text.* encoding="),
        ("a,b\n1,x\n2,y\n3,z\0\n4,x\n5,y\n", "line 4 has a NUL"),
        pytest.param(b"a,b\n" + b"1,x\n" * 5000 + b"1,x\0\n", "NUL", id="late NUL"),
        pytest.param("a,b\n1," + "x" * 2_000_001, "Line 2 .* 2,000,000", id="long line"),
        pytest.param(("1," * 50_000 + "1\n") * 2, "the limit is 50,000", id="many columns"),
    ],
)
def test_refusals(read, write, content, message):
    with pytest.raises(DataError, match=message):
        read(write(content))


@pytest.mark.parametrize("ending", [b"", bytes(8)], ids=["cut short", "wrong checksum"])
def test_damaged_gzip(read, write, ending):
    packed = gzip.compress(b"a,b\n" + b"1,x\n" * 50_000)
    with pytest.raises(DataError, match=r"data\.csv\.gz: it is damaged"):
        read(write(packed[:-8] + ending, "data.csv.gz"))


def test_files_are_matched_by_column_name(read, write, tmp_path):
    write("a,b\n1,1\n", "year=2020/1.csv")
    write("B;A;c\n2,5;2;z\n  \n", "year=2020/2.csv")
    write("a,b\n3,3\n", "year=2021/3.csv")
    with pytest.warns(SurveyWarning, match="'c' is not in .*1.csv, .*3.csv"):
        found = read(tmp_path, keys=())
    assert found == {
        "a": [1, 2, 3],
        "b": [1.0, 2.5, 3.0],
        "c": [None, "z", None],
        "year": [2020, 2020, 2021],
    }


def test_many_absent_columns_get_one_warning(write):
    names = [f"q{n}" for n in range(8)]
    paths = [write(f"w,{','.join(names)}\n2{',1' * 8}\n3{',3' * 8}\n"), write("w\n5\n", "b.csv")]
    survey = Survey(paths, Design("w"))
    with survey_warnings() as said:
        assert [row["estimate"] for row in rows_of(survey.total(names))] == [11] * 8
        survey.total("q7")
    [message] = said
    assert "'q4' and 3 more are not in" in message and "b.csv" in message


def test_folders_keys_leave_the_rows_in_order(write, tmp_path):
    for key in range(3):
        write("n\n" + "".join(f"{9 * key + n}\n" for n in range(2)), f"t/k={7 - key}/a.csv")
    Survey(tmp_path / "t", Design(1)).write(tmp_path / "out.csv")
    rows = [line.split(",")[:2] for line in (tmp_path / "out.csv").read_text().split()[1:]]
    assert rows == [[str(n), k] for n, k in zip([18, 19, 9, 10, 0, 1], "556677", strict=True)]


def test_a_file_saved_again_is_read_as_it_is_now(engine, read, write):
    relation = resolve(write("a,b\n1,2\n"), engine)
    write("b;a\n3;4\n")
    assert read(relation) == {"a": [4], "b": [3]}
    write("b,c\n3,4\n")
    with pytest.raises(DataError, match="no longer has the column 'a'"):
        read(relation)


def test_threads_share_a_relation_and_leave_no_copy(engine, read, write):
    relation = resolve(write(gzip.compress(b"a,b\n1,x\n \n2,y\n"), "data.csv.gz"), engine)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(read, [relation] * 4)) == [TABLE] * 4
    assert not list(engine.scratch.rglob("*.csv"))


def test_a_users_transaction_survives_an_untidy_file(write):
    connection = duckdb.connect()
    connection.execute("BEGIN; CREATE TABLE kept AS SELECT 1")
    engine, relation = connect(write("a,b\n1,x\n  \n2,y\n"), connection=connection)
    with engine.session() as session:
        table = relation.scan(session, ["a"]).table
        assert session.fetch("data/rows", table=table, columns=()).num_rows == 2
    assert connection.sql("SHOW TABLES").fetchall() == [("kept",)]
