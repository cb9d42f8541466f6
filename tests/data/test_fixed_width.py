"""Fixed-width files, by positions and by an IPUMS codebook."""

import gzip

import pyreadstat
import pytest
from support import refused

from sqlsurvey import DataError, Design, Source, Survey
from sqlsurvey.data.opening import resolve

DATA = "0600125007\n36-0005012\n"
CODEBOOK = """<?xml version="1.0" encoding="UTF-8"?>
<codeBook xmlns="ddi:codebook:2_5">
<fileDscr><fileTxt><fileStrc type="rectangular"/><fileType charset="ISO-8859-1"/>
<format>fixed length fields</format></fileTxt></fileDscr>
<dataDscr>
<var name="STATE" dcml="0"><location StartPos="1" EndPos="2"/><labl>State</labl>
<catgry><catValu>06</catValu><labl>California</labl></catgry><varFormat type="numeric"/></var>
<var name="Y" dcml="3"><location StartPos="3" EndPos="8"/>
<catgry><catValu>001250</catValu><labl>Top code</labl></catgry></var>
<var name="KEY"><location StartPos="9" width="2"/><varFormat type="character"/></var>
</dataDscr></codeBook>"""


def test_a_codebook_gives_decimals_types_and_labels(engine, read, write):
    book = write(gzip.compress(CODEBOOK.encode()), "cps.xml.gz")
    path = write(gzip.compress(DATA.encode()), "cps.dat.gz")
    relation = resolve(Source(path, layout=book, labels=True), engine)
    assert read(relation) == {
        "STATE": [6, 36],
        "Y": [1.25, -0.05],
        "KEY": ["07", "12"],
        ("labels", "STATE"): ["California", "36"],
        ("labels", "Y"): ["Top code", "-0.05"],
    }
    assert book in relation.paths


EXTRACT = '"STATE","Y","KEY"\n6,1.25,"07"\n36,-0.05,"12"\n'


def test_an_extract_in_csv_reads_as_the_fixed_one_does(read, write):
    options = {"layout": write(CODEBOOK, "cps.xml"), "labels": True}
    in_csv = read(Source(write(gzip.compress(EXTRACT.encode()), "cps.csv.gz"), **options))
    assert in_csv == read(Source(write(DATA, "cps.dat"), **options))
    assert in_csv["labels", "Y"] == ["Top code", "-0.05"]


@pytest.mark.parametrize("content", [DATA, EXTRACT])
def test_a_codebooks_labels_reach_a_written_file(write, tmp_path, content):
    source = Source(write(content), layout=write(CODEBOOK, "cps.xml"))
    Survey(source, Design(1)).write(tmp_path / "out.sav")
    _, written = pyreadstat.read_sav(tmp_path / "out.sav", metadataonly=True)
    assert written.column_names_to_labels["STATE"] == "State"
    assert written.variable_value_labels["STATE"] == {6: "California"}


@pytest.mark.parametrize("name", ["data.asc", "data", "data.sav"])
def test_positions_apply_to_a_file_of_any_name(read, write, name):
    path = write('Title\r\n1 12a,"b\r\n2 -9\r\n\r\n3  5 c\r\n\x1a', name)
    source = Source(path, layout={"id": (1, 1), "y": (2, 4), "t": (5, 8)}, skip=1, missing=[-9])
    assert read(source) == {"id": [1, 2, 3], "y": [12, None, 5], "t": ['a,"b', None, "c"]}
    assert read(Source(path, layout={"y": (2, 4)}, skip=1, skip_last=1)) == {"y": [-9, 12]}


def test_a_record_stays_though_its_columns_are_blank(read, write):
    assert read(Source(write("A1\nB \nC3\n"), layout={"y": (2, 2)})) == {"y": [1, 3, None]}


@pytest.mark.parametrize("line", ["Köln 12".encode(), "Köln12".encode()])
def test_positions_count_characters_or_bytes(read, write, line):
    source = Source(write(b"Bonn 11\n" + line), layout={"y": (6, 7), "town": (1, 5)})
    assert read(source) == {"y": [11, 12], "town": ["Bonn", "Köln"]}


@pytest.mark.parametrize(
    ("data", "old", "new", "words"),
    [
        (DATA, "rectangular", "hierarchical", "hierarchical"),
        (DATA, "<codeBook ", '<!DOCTYPE a [<!ENTITY b "c">]><codeBook ', "DOCTYPE"),
        (DATA, "</codeBook>", "", "not an IPUMS codebook"),
        (DATA, 'StartPos="3"', 'StartPos="x"', "'Y' has no valid position"),
        (DATA + "06001", "", "", "Line 3"),
        (DATA.replace("\n", "99\n"), "", "", "the same extract"),
        ("06\n36\n", "", "", "end at position 2"),
    ],
)
def test_a_codebook_that_does_not_fit_is_refused(read, write, data, old, new, words):
    with refused(DataError, words):
        read(Source(write(data), layout=write(CODEBOOK.replace(old, new), "cps.xml")))


@pytest.mark.parametrize(
    "text", [DATA, "2030ANN\n2030ROBERT\n", " 1 2.5\n12 3.0\n", "101LI, AN\n102O NEIL\n"]
)
def test_a_file_with_no_layout_is_refused(read, write, text):
    with refused(DataError, "layout="):
        read(write(text))


def test_names_with_digits_are_still_a_header(read, write):
    assert read(write("y2020\n10000\n20000\n")) == {"y2020": [10000, 20000]}
    assert read(write("2019,2020\n1000,2000\n")) == {"2019": [1000], "2020": [2000]}
    assert read(Source(write("2020\n1000\n"), delimiter=",")) == {"2020": [1000]}
