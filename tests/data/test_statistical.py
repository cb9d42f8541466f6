"""SPSS, Stata and SAS files."""

import gzip
import random
import zipfile
from datetime import date, datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import ROOT, assert_rows, refused, rows_of

from sqlsurvey import DataError, Design, Source, Survey
from sqlsurvey.data.opening import resolve
from sqlsurvey.data.statistical import file as statistical_file

SAS = ROOT / "tests" / "fixtures" / "formats" / "small.sas7bdat"
WRITERS = {
    "a.sav": (pyreadstat.write_sav, {}),
    "packed.sav": (pyreadstat.write_sav, {"row_compress": True}),
    "a.zsav": (pyreadstat.write_sav, {"compress": True}),
    "a.dta": (pyreadstat.write_dta, {}),
    "five.XPT": (pyreadstat.write_xport, {"file_format_version": 5}),
    "eight.xpt": (pyreadstat.write_xport, {}),
    "a.por": (pyreadstat.write_por, {}),
}


@pytest.fixture
def save(tmp_path):
    def save(name, columns, **options):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        writer, fixed = WRITERS.get(name) or WRITERS[f"a{path.suffix}"]
        writer(pd.DataFrame(columns), path, **fixed, **options)
        return path

    return save


@pytest.mark.parametrize("name", WRITERS)
def test_values_come_back_across_batches(read, save, monkeypatch, name):
    monkeypatch.setattr(statistical_file, "BATCH_CELLS", 6)
    columns = {"ID": [1.0, 2, 3, 4], "X": [0, 2.5, None, -1], "S": [" a ", "", "NA", "b"]}
    found = read(save(name, columns))
    assert found == columns | {"S": ["a", None, "NA", "b"]}
    assert type(found["ID"][0]) is int


def test_sas7bdat(read, monkeypatch):
    monkeypatch.setattr(statistical_file, "BATCH_CELLS", 9)
    towns = ["Besançon", None, "b", "c"]
    assert read(SAS) == {"id": [1, 2, 3, 4], "x": [0, 2.5, None, None], "town": towns}


def test_each_programs_missing_codes(read, save):
    columns = {"id": [1, 2, 3], "x": [-5.0, 99, 7], "s": ["zz", "a", "b"]}
    ranges = {"x": [{"lo": -9, "hi": -1}, 99], "s": ["zz"]}
    found = read(save("a.sav", columns, missing_ranges=ranges))
    assert (found["x"], found["s"]) == ([None, None, 7], [None, "a", "b"])
    stata = save(
        "a.dta", {"id": [1, 2, 3], "x": ["a", "z", 7.0]}, missing_user_values={"x": ["a", "z"]}
    )
    assert read(stata)["x"] == [None, None, 7]
    sas = save("five.XPT", {"id": [1, 2, 3], "x": [None, None, 7]})
    sas.write_bytes(sas.read_bytes().replace(b"." + bytes(7), b"A" + bytes(7), 1))
    assert read(sas)["x"] == [None, None, 7]


@pytest.mark.parametrize("name", ["a.sav", "a.dta", "five.XPT"])
def test_dates(read, save, name):
    columns = {
        "day": [date(1959, 12, 31), None],
        "moment": [datetime(2020, 1, 2, 3, 4, 5), datetime(1900, 1, 1)],
    }
    assert read(save(name, columns)) == columns


def test_months_and_long_times_stay_numbers(read, save):
    assert read(save("a.dta", {"x": [720.0]}, variable_format={"x": "%tm"})) == {"x": [720]}
    assert read(save("a.sav", {"x": [1e5]}, variable_format={"x": "TIME8"})) == {"x": [1e5]}


def test_files_are_matched_by_name(read, save, tmp_path):
    (tmp_path / "wave=01").mkdir()
    first = {"id": np.int8([1, 2]), "x": np.float32([0.1, 123456792]), "code": np.int8([7, 8])}
    pd.DataFrame(first).to_stata(tmp_path / "wave=01" / "a.dta", write_index=False)
    save("wave=02/b.dta", {"code": ["x"], "X": [0.1], "new": [2.5], "id": [300.0]})
    waves = ["01", "01", "02"]
    with pytest.warns(match=r"'new' is not in .*a\.dta"):
        values = read(tmp_path)
    assert values == {
        "id": [1, 2, 300],
        "x": [0.1, 123456792, 0.1],
        "code": ["7", "8", "x"],
        "new": [None, None, 2.5],
        "wave": [1, 1, 2],
        ("ids", "wave"): waves,
        ("labels", "wave"): waves,
    }


def test_a_stata_float_equals_the_number_that_was_typed(tmp_path):
    pd.DataFrame({"dose": np.float32([0.1, 0.1, 0.7])}).to_stata(tmp_path / "a.dta")
    survey = Survey(tmp_path / "a.dta", Design(1))
    assert_rows(rows_of(survey.count(where="dose = 0.1")), [{"estimate": 2}])


def test_labels_are_shown_in_the_order_of_their_codes(save):
    labels = {1: "Zeeland", 2: "Other", 3: "Other", 4: "10", 5: "unused", 9: "refused"}
    path = save("a.sav", {"x": [10, 4, 3, 2, 1, 1, 9]}, variable_value_labels={"x": labels})
    survey = Survey(Source(path, labels=True, missing=[9]), Design(1))
    rows = rows_of(survey.total("x * 2", by="x"))
    assert [(row["x"], row["estimate"]) for row in rows[:5]] == [
        ("Zeeland", 4),
        ("Other (2)", 4),
        ("Other (3)", 6),
        ("10 (4)", 8),
        ("10", 20),
    ]
    assert [row["x"] for row in rows[5:]] == [None]
    assert "value labels for 1 column, shown" in survey.check().reading


def test_labels_are_shown_only_on_request(read, save):
    path = save("a.sav", {"s": ["a", "b"]}, variable_value_labels={"s": {"a": "Apple"}})
    assert read(path) == {"s": ["a", "b"]}
    assert read(Source(path, labels=True))["labels", "s"] == ["Apple", "b"]


def test_files_that_disagree_on_a_label_are_refused(read, save):
    paths = [
        save(f"{label}.dta", {"x": [1]}, variable_value_labels={"x": {1: label}})
        for label in ("Yes", "No")
    ]
    with refused(DataError, "1 (Yes / No)", "labels=True"):
        read(Source(paths, labels=True))
    assert read(Source(paths, labels=True), keys=()) == {"x": [1, 1]}
    assert read(Source(paths, labels={"x": {1: "Yes"}}))["labels", "x"] == ["Yes", "Yes"]
    save("No.dta", {"x": [1]}, variable_value_labels={"x": {1: "YES."}})
    assert read(Source(paths, labels=True))["labels", "x"] == ["YES.", "YES."]


@pytest.mark.parametrize("name", ["a.sav", "a.dta", "five.XPT"])
def test_encoding(read, save, name):
    path = save(name, {"s": ["QQQQ"]})
    path.write_bytes(path.read_bytes().replace(b"QQQQ", "Омск".encode("cp1251")))
    assert read(Source(path, encoding="cp1251")) == {"s": ["Омск"]}
    with refused(DataError, name, "encoding=", "cp1252"):
        read(path)


def test_packed_files(read, save, write, tmp_path):
    content = save("a.sav", {"x": [1, 2]}).read_bytes()
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.sav", content)
    assert read(tmp_path / "a.zip") == {"x": [1, 2]}
    assert read(write(gzip.compress(content), "a.sav.gz")) == {"x": [1, 2]}


def test_a_file_that_does_not_count_its_rows(read, save, write, monkeypatch):
    monkeypatch.setattr(statistical_file, "BATCH_CELLS", 2)
    content = save("packed.sav", {"x": [1, 2, 3, 4]}).read_bytes()
    assert read(write(content[:80] + b"\xff" * 4 + content[84:], "b.sav")) == {"x": [1, 2, 3, 4]}


def test_a_file_written_again_is_read_again(read, save, engine):
    relation = resolve(save("a.sav", {"x": [1]}), engine)
    save("a.sav", {"y": [0, 0], "x": [2, 3]})
    assert read(relation) == {"x": [2, 3]}


@pytest.mark.parametrize("name", [*WRITERS, "a.sas7bdat"])
def test_a_file_that_is_cut_short_is_refused(read, save, write, name):
    columns = {name: np.arange(301) / 7 for name in "ABC"}
    content = (SAS if name == "a.sas7bdat" else save(name, columns)).read_bytes()
    # 160 bytes fewer leave a transport file with whole lines, but not with whole rows.
    for size in (0, 100, len(content) // 2 + 1, len(content) - 160):
        with refused(DataError, name):
            read(write(content[:size], name))


@pytest.mark.parametrize("name", ["a.sav", "a.dta", "five.XPT"])
def test_a_file_with_no_rows_is_refused(read, save, name):
    with refused(DataError, name, "no rows"):
        read(save(name, {"x": np.array([], float)}))


def test_transport_files_of_other_kinds_are_refused(read, save, write):
    content = save("five.XPT", {"x": [1, 2]}).read_bytes()
    with refused(DataError, "several data sets"):
        read(write(content + content[240:], "two.xpt"))
    with refused(DataError, "CPORT"):
        read(write(b"**COMPRESSED** " * 16, "cport.xpt"))


def test_a_file_that_crashes_the_parser_is_refused(read, save, write):
    labels = {"x": {1: "one"}, "s": {"a": "Apple"}}
    path = save("a.sav", {"x": [1.0], "s": ["a"]}, variable_value_labels=labels)
    # The labels of x now name a variable that does not exist.
    record = np.int32([4, 1, 1]).tobytes()
    content = path.read_bytes().replace(record, np.int32([4, 1, 99]).tobytes())
    with refused(DataError, "damaged.sav"):
        read(write(content, "damaged.sav"))
    assert read(path) == {"x": [1], "s": ["a"]}


@pytest.mark.parametrize("name", ["a.dta", "five.XPT"])
def test_damaged_bytes_give_an_answer_or_name_the_file(read, save, write, name):
    content = save(name, {"x": [1.5, 2], "s": ["a", "b"]}).read_bytes()
    chance = random.Random(1)
    for _ in range(10):
        damaged = bytearray(content)
        damaged[chance.randrange(len(content))] = chance.randrange(256)
        try:
            assert read(write(bytes(damaged), name))
        except DataError as error:
            assert name in str(error)
