"""Values of SPSS, Stata and SAS files that pyreadstat alone would misread or drop."""

import struct
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

from sqlsurvey import Source


@pytest.mark.parametrize(
    ("page", "stored", "texts"),
    [
        (1255, [b"\xf6\xf4\xe5\xef", b"\xe3\xf8\xe5\xed"], ["צפון", "דרום"]),
        (1258, [b"N\xf4\xf2i", b"Vinh"], ["Nội", "Vinh"]),
    ],
)
def test_each_text_keeps_its_last_letter(read, write, page, stored, texts):
    frame = pd.DataFrame({"id": [1, 2], "town": ["AAAA", "BBBB"]})
    pyreadstat.write_sav(frame, path := write(b"", "a.sav"))
    data = path.read_bytes().replace(struct.pack("<i", 65001), struct.pack("<i", page))
    data = data.replace(b"\5\0\0\0UTF-8", b"\14\0\0\0windows-%d" % page)
    write(data.replace(b"AAAA", stored[0]).replace(b"BBBB", stored[1]), "a.sav")
    assert read(path)["town"] == texts


def test_a_missing_double_of_stata_105(read):
    assert read(Path(__file__).parents[1] / "fixtures/formats/old.dta")["y"] == [1, 2, 3, 6, None]


def test_spss_user_missing_codes_can_be_kept(read, write):
    frame = pd.DataFrame({"id": [1, 2, 3], "x": [1, 8, None]})
    pyreadstat.write_sav(frame, path := write(b"", "a.sav"), missing_ranges={"x": [8]})
    assert read(path)["x"] == [1, None, None]
    assert read(Source(path, user_missing="keep"))["x"] == [1, 8, None]


def test_statas_letters_can_be_kept(read, write):
    pyreadstat.write_dta(
        pd.DataFrame({"id": [1, 2, 3], "x": [1.0, "a", None]}),
        path := write(b"", "a.dta"),
        missing_user_values={"x": ["a"]},
        variable_value_labels={"x": {1: "Yes", "a": "Refused"}},
    )
    assert read(Source(path, labels=True))["labels", "x"] == ["Yes", None, None]
    assert read(Source(path, labels=True, user_missing="keep")) == {
        "id": [1, 2, 3],
        "x": ["1", ".a", None],
        ("labels", "x"): ["Yes", "Refused", None],
    }


def test_a_transport_files_letters_can_be_kept(read, write):
    frame = pd.DataFrame({"id": [1, 2, 3], "x": [1, None, None]})
    pyreadstat.write_xport(frame, path := write(b"", "a.xpt"))
    write(path.read_bytes().replace(b"." + bytes(7), b"R" + bytes(7), 1), "a.xpt")
    assert read(path)["x"] == [1, None, None]
    assert read(Source(path, user_missing="keep")) == {"id": [1, 2, 3], "x": ["1", ".R", None]}
