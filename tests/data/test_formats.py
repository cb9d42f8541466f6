"""A file's format comes from its first bytes."""

import gzip
import sqlite3
import zipfile
from contextlib import closing

import duckdb
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from support import refused

from sqlsurvey import DataError

FRAME = pd.DataFrame({"X": [1.0, 2.0], "Y": [3.0, 4.0]})
VALUES = {"X": [1, 2], "Y": [3, 4]}


def workbook(frame, path):
    book = openpyxl.Workbook()
    for row in [list(frame), *frame.to_numpy().tolist()]:
        book.active.append(row)
    book.save(path)


@pytest.mark.parametrize(
    ("save", "name"),
    [
        (pyreadstat.write_xport, "LLCP.XPT "),
        (pyreadstat.write_xport, "h224.ssp"),
        (pyreadstat.write_sav, "a.por"),
        (pyreadstat.write_por, "a.sav"),
        (pyreadstat.write_dta, "a.csv"),
        (workbook, "download"),
        (lambda frame, path: frame.to_parquet(path), "a.dat"),
        (lambda frame, path: frame.to_csv(path, sep="\t", index=False), "a.xls"),
    ],
)
def test_a_misnamed_file_is_read_loose_or_zipped(read, write, save, name):
    path = write(b"", f"folder/{name}")
    save(FRAME, str(path))
    with zipfile.ZipFile(packed := write(b"", "packed"), "w") as archive:
        archive.write(path, name)
        archive.writestr("guide.doc", b"\xd0\xcf\x11\xe0")
    assert read(path) == read(path.parent) == read(packed) == VALUES


def test_a_backup_is_not_stacked(read, write, tmp_path):
    pyreadstat.write_xport(FRAME, path := write(b"", "a.xpt"))
    write(path.read_bytes(), "b.ssp")
    write(path.read_bytes(), "a.xpt.bak")
    write(b"SQLite format 3\0", "index.db")
    with pytest.warns(match=r"copies.*a\.xpt\.bak"):
        assert read(tmp_path)["X"] == [1, 1, 2, 2]
    write(path.read_bytes(), "c.wave3")
    with refused(DataError, "c.wave3", "glob"):
        read(tmp_path)


def test_what_is_not_read_is_named(read, write, tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.db")) as connection:
        connection.execute("CREATE TABLE t (x)")
    duckdb.connect(tmp_path / "b.db").close()
    write(gzip.compress(b"X\n\0\0\0\3"), "c.rds")
    write(gzip.compress(b"RDX3\nX\n"), "d.dat")
    write(b"\x1c\0\0\0\0\0\0\0ENCRYPTEDSAV\x15", "e.sav")
    kinds = ["SQLite database", "DuckDB database", "R data", "R data", "encrypted SPSS"]
    for path, kind in zip(sorted(tmp_path.iterdir()), kinds, strict=True):
        with refused(DataError, path.name, kind):
            read(path)
