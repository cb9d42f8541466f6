"""What lies around a table, in its file or its folder, and is no part of it."""

import bz2
import gzip
import lzma
import warnings
import zipfile

import pytest
from support import refused

from sqlsurvey import DataError, Design, Source, Survey, SurveyWarning

ROWS = b"w,y\n1,2\n3,4\n"
READ = {"w": [1, 3], "y": [2, 4]}
PROSE = "About the survey\n\nIt ran in 2020, in two waves.\nThe weight is w.\n"


def test_every_packed_part_of_a_folder_is_read(read, write, tmp_path):
    write(bz2.compress(b"y\n1\n"), "a.csv.bz2")
    write(lzma.compress(b"y\n2\n", preset=0), "b.CSV.XZ")
    write(gzip.compress(b"y\n3\n"), "000000_0.gz")
    assert read(tmp_path) == {"y": [1, 2, 3]}
    write(b"?", "c.csv.lz4")
    with refused(DataError, "c.csv.lz4"):
        read(tmp_path)


@pytest.mark.parametrize(("name", "pack"), [("a.csv.gz", gzip.compress), ("a.txt", bytes)])
def test_a_second_copy_is_not_stacked_unless_listed(read, write, tmp_path, name, pack):
    paths = [write(ROWS, "a.csv"), write(pack(ROWS), name)]
    with refused(DataError, name, "twice", "glob"):
        read(tmp_path)
    assert read(paths)["w"] == [1, 1, 3, 3]


@pytest.mark.parametrize("content", ["5,6\n7,8\n", "variable,label\nw,Weight\n"])
def test_a_file_that_shares_no_column_is_refused(read, write, tmp_path, content):
    write(ROWS, "a.csv")
    write(content, "b.csv")
    with refused(DataError, "a.csv", "b.csv", "header", "member"):
        read(tmp_path)


def test_documentation_is_passed_over_but_a_table_of_sentences_is_not(read, write, tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("a.csv", ROWS)
        archive.writestr("about.txt", PROSE)
    with pytest.warns(SurveyWarning, match="about.txt"):
        assert read(tmp_path / "all.zip") == READ
    write(ROWS, "parts/a.csv")
    write('w\ty\tsaid\n5\t6\t"one line\nand more\nand more"\n', "parts/b.txt")
    assert read(tmp_path / "parts", ["w"])["w"] == [1, 3, 5]


@pytest.mark.parametrize(
    "titles", ["Homes, wave 2, final\n", "# by x, y2, z, 2020\nIn euros\n\n", "A, b, c\nD, e, f\n"]
)
def test_titles_may_hold_the_delimiter(read, write, titles):
    assert read(write(titles.encode() + ROWS)) == READ


def test_years_may_be_names_under_a_title(read, write):
    assert read(write("Homes\nw,2019,2020\n1,2,3\n")) == {"w": [1], "2019": [2], "2020": [3]}


@pytest.mark.parametrize(
    "top", ["w,y\n", "w,y\n1,refused,3\n", "w,y\n1,2\na,b,c\n", "w,y\na,b\nw,y,z\n"]
)
def test_a_short_header_is_not_taken_for_a_title(read, write, top):
    with refused(DataError, "on line 1"):
        read(write(top + "1,2,3\n" * 6))


def test_only_real_words_are_quoted_among_decimal_commas(write):
    path = write("w;y\n1;1,5\n1;1.200,5\n1;N/A\n1;1'000\n1;2\u202f000\n1;refused\n")
    with pytest.raises(DataError, match=r"in 1 row: 'refused'\."):
        Survey(path, Design("w")).total("y")
    total = Survey(Source(path, missing=["refused"]), Design("w")).total("y")
    assert total.to_arrow()["estimate"].to_pylist() == [4202]


def test_reading_leaves_no_file_open(read, write):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert read(write(ROWS + b"  \n")) == READ
    assert not [one for one in caught if "data.csv" in str(one.message)]
