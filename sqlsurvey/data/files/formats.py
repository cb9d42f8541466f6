"""Decide a file's format by its first bytes, or by its suffix if the bytes don't tell."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

from sqlsurvey.basics.filenames import FORMATS
from sqlsurvey.errors import argument

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
"""How to open a compressed stream, by a pattern for its first bytes."""
DAMAGED = (EOFError, OSError, zlib.error, lzma.LZMAError)
"""The exceptions that the decompressors raise for a damaged stream."""

_START = 1024
_SIGNATURES = {
    rb"PAR1\x15": ".parquet",
    rb"\$FL[23]@\(#\)": ".sav",
    # The tag follows 456 characters, which are broken into lines of 80.
    rb"(?:[^\r\n][\r\n]*){456}SPSSPORT|.{40}ASCII SPSS PORT FILE": ".por",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": ".dta",
    rb"\0{12}\xc2\xea\x81\x60": ".sas7bdat",
    rb"HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\*": ".xpt",
    rb"\xd0\xcf\x11\xe0": ".xls",
    rb"PK\x03\x04": ".zip",
    rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|7z\xbc\xaf|Rar!\x1a|.{257}ustar(\0|  \0)": "packed",
    rb"SQLite format 3\0": "SQLite",
    rb".{8}DUCK..\0\0": "DuckDB",
    rb"RD[ABX][23]\n[ABX]\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0": "R",
    rb"A\n[23]\n\d{6}\n(131840|197888)\n": "R",
    rb"\x1c\0{7}ENCRYPTEDSAV": "encrypted",
}
"""Patterns for a file's first bytes, and the suffix for such content or a key of `UNREADABLE`."""

UNREADABLE = {
    "packed": "of packed data, only gzip, bzip2, xz and one layer of zip can be read. "
    "Unpack it first",
    "compressed": "it is a Parquet file, workbook or zip that was compressed again. "
    "Unpack it first",
    "SQLite": "it is a SQLite database. Export the table as CSV, or read it with "
    "pandas.read_sql and give the frame",
    "DuckDB": (
        "it is a DuckDB database. Give a table's name as the source, and the database as "
        + argument("connection")
        + ", or export the table as Parquet"
    ),
    "R": "it is an R data file. In R, save the data frame with arrow::write_parquet or "
    "write.csv, and give that file",
    "encrypted": "it is an encrypted SPSS file. Open it in SPSS with its password, and save it "
    "without one",
}
"""The formats that are recognised but not read, each with its error's reason and remedy."""
UNREADABLE["zip"] = UNREADABLE["packed"]  # A zip is left unopened only inside another.


def decompressor(stream: IO[bytes]) -> Callable[[Any], Any] | None:
    """The function that opens a stream's content, if it is compressed. The stream is rewound."""
    start = stream.read(10)
    stream.seek(0)
    return next((how for magic, how in _DECOMPRESSORS.items() if re.match(magic, start)), None)


def true_suffix(stream: IO[bytes], suffix: str) -> str:
    """The suffix that suits a file's content, or its own `suffix` if the content does not tell.

    For a format that is not read, the result is a key of `UNREADABLE`.
    """
    if unpack := decompressor(stream):
        try:
            start = unpack(stream).read(_START)
        except DAMAGED:
            return suffix  # Its reader will say that it is damaged.
    else:
        start = stream.read(_START)
    found = next((to for magic, to in _SIGNATURES.items() if re.match(magic, start, re.S)), None)
    if found is None:
        # Many programs export delimited text under a name such as `.xls`.
        return ".csv" if suffix in FORMATS and _is_delimited(start) else suffix
    if unpack and found in (".parquet", ".xls", ".zip"):
        return "compressed"
    if found == ".zip":
        return suffix if FORMATS.get(suffix) == "Excel" else _zip_or_workbook(stream, suffix)
    # Word's `.doc` starts as `.xls` does.
    return suffix if found == ".xls" and suffix and suffix not in FORMATS else found


def _is_delimited(start: bytes) -> bool:
    """True if the bytes are lines of plain text, the first with a delimiter, and not markup."""
    is_table = re.match(rb"[^<\r\n]*[,;\t|][^\r\n]*[\r\n]", start)
    return bool(is_table) and not re.search(rb"[\x00-\x08]", start)


def _zip_or_workbook(stream: IO[bytes], suffix: str) -> str:
    """Tell a zip of files from a workbook or another office document, which are zips too."""
    try:
        with zipfile.ZipFile(stream) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OverflowError):
        return ".zip"  # Its reader will say what is wrong.
    if "xl/workbook.xml" in names:
        return ".xlsx"
    return suffix if {"[Content_Types].xml", "mimetype"}.intersection(names) else ".zip"
