"""Files for Stata and SPSS, as pandas and pyreadstat read them."""

import datetime
import re
import struct

import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from support import refused, survey_of, survey_warnings

from sqlsurvey import DataError, Design, Source, Survey
from sqlsurvey.data.writing import stata


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_stata_file_has_format_118_and_a_true_map(tmp_path):
    survey_of({"y": [1, 2], "text": ["a" * 3000, "b"]}, weight=1).write("out.dta")
    content = (tmp_path / "out.dta").read_bytes()
    assert content.startswith(b"<stata_dta><header><release>118</release>")
    *starts, end = struct.unpack_from("<14Q", content, content.index(b"<map>") + 5)
    assert " ".join(content[at + 1 : content.index(b">", at)].decode() for at in starts) == (
        "stata_dta map variable_types varnames sortlist formats value_label_names "
        "variable_labels characteristics data strls value_labels /stata_dta"
    )
    assert end == len(content)


def test_each_column_keeps_its_own_value_labels():
    names = ["race1", *(f"v{n}" for n in range(9)), "race", "x" * 32, "é" * 32, "class"]
    labels = {name: {2: f"{name} two", -1: f"{name} ünknown"} for name in names}
    rows = pa.table({name: [2, -1] for name in names})
    Survey(Source(rows, labels=labels), Design(1)).write("out.dta")
    assert pyreadstat.read_dta("out.dta")[1].variable_value_labels == labels
    found = pd.read_stata("out.dta")[names].to_dict("list")
    assert found == {name: list(own.values()) for name, own in labels.items()}


@pytest.mark.parametrize("length", [2045, 2046, 30_000])
def test_long_text_beside_missing_values(length, monkeypatch):
    monkeypatch.setattr(stata, "_BYTES_AT_ONCE", 50)
    texts = [None, "é" + "a" * (length - 2), "b", None, "b"]
    rows = {"id": [1, 2, 3, 4, 5], "one": texts, "two": texts[::-1], "none": pa.nulls(5, "string")}
    survey = survey_of(rows, weight=2)
    survey.write("out.dta")
    survey.write("out.sav")
    texts = [text or "" for text in texts]
    expected = rows | {"one": texts, "two": texts[::-1], "none": [""] * 5, "final_weight": [2] * 5}
    frames = [pyreadstat.read_dta("out.dta")[0], pyreadstat.read_sav("out.sav")[0]]
    for frame in [pd.read_stata("out.dta"), *frames]:
        assert frame.to_dict("list") == expected


def test_long_texts_are_filed_in_the_order_of_their_cells(tmp_path):
    """Stata's format requires it, though pandas and pyreadstat don't."""
    long = "a" * 3000
    survey_of({"one": [long, None, "b"], "two": ["c", long, "d"]}, weight=1).write("out.dta")
    keys = re.findall(rb"(?s)GSO(.{12})", (tmp_path / "out.dta").read_bytes())
    assert [struct.unpack("<IQ", key) for key in keys] == [(1, 1), (2, 1), (2, 2), (1, 3), (2, 3)]


def test_pandas_reads_dates_and_lettered_missing_values():
    day, time = datetime.date(1950, 3, 4), datetime.datetime(2030, 1, 2, 3, 4, 5, 6000)
    frame = pd.DataFrame({"day": [day] * 3, "time": [time] * 3, "q": ["a", None, "z"]})
    pyreadstat.write_dta(frame, "in.dta", missing_user_values={"q": ["a", "z"]})
    Survey("in.dta", Design(1)).write("out.dta")
    found = pd.read_stata("out.dta", convert_missing=True)
    assert [str(value) for value in found["q"]] == [".a", ".", ".z"]
    assert (found["day"][0].date(), found["time"][0]) == (day, time)


def test_a_variable_label_has_80_characters_in_stata():
    frame = pd.DataFrame({"fits": [1, 2], "longer": [1, 2]})
    pyreadstat.write_sav(frame, "in.sav", column_labels=["я" * 80, "東" * 81])
    with survey_warnings() as said:
        Survey("in.sav", Design(1)).write("out.dta")
    with pd.read_stata("out.dta", iterator=True) as reader:
        assert [*reader.variable_labels().values()] == ["я" * 80, "東" * 80, "Final weight"]
    assert said == ["In the file for Stata, labels are cut to 80 characters: longer."]


@pytest.mark.parametrize(
    ("own", "other", "formats"),
    [
        ("dta", "sav", ["%tm", "%tq", "%th", "%tw", "%ty", "%tC", "%-tmMon_CCYY"]),
        ("sav", "dta", ["TIME8", "DTIME11", "MONTH3"]),
    ],
)
def test_periods_and_times_keep_their_formats(own, other, formats):
    formats = {f"t{n}": form for n, form in enumerate(formats)}
    frame = pd.DataFrame({name: [7.0, None] for name in formats})
    getattr(pyreadstat, f"write_{own}")(frame, f"in.{own}", variable_format=formats)
    survey = Survey(f"in.{own}", Design(1)).with_columns({"same": "t0", "gap": "t0 - 1"})
    with survey_warnings() as said:
        survey.write(f"out.{own}")
        survey.write(f"out.{other}")
    found, header = getattr(pyreadstat, f"read_{own}")(f"out.{own}", disable_datetime_conversion=1)
    assert header.original_variable_types.items() >= (formats | {"same": formats["t0"]}).items()
    assert header.original_variable_types["gap"] not in formats.values()
    assert found[list(formats)].equals(frame)
    assert [f"plain numbers: t0 ({formats['t0']})" in message for message in said] == [True]


@pytest.mark.parametrize("code", ["Łódź", "Świętokrzyskie", "東京" * 60])
@pytest.mark.parametrize("first", ["a", None])
def test_spss_labels_a_long_code_that_no_row_has(code, first):
    labels = {"area": {"b": "Short", code: "Long"}}
    Survey(Source(pa.table({"area": [first, "b"]}), labels=labels), Design(1)).write("out.sav")
    found, header = pyreadstat.read_sav("out.sav")
    assert (list(found["area"]), header.variable_value_labels) == ([first or "", "b"], labels)


def test_an_spss_file_beyond_the_memory_limit_is_refused(tmp_path):
    survey = Survey("SELECT range AS y FROM range(2000000)", Design(1), memory_limit="30MB")
    with refused(DataError, "30 MB", "Raise memory_limit"):
        survey.write("out.sav")
    assert list(tmp_path.iterdir()) == []
