"""One SPSS, Stata or SAS file: its variables, and its rows in batches.

pyreadstat parses the bytes, and makes each program's missing codes missing.
"""

import codecs
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.decoding import decode, undecodable
from sqlsurvey.basics.matching import spelling
from sqlsurvey.data.files.paths import File, changed_while_read, reading
from sqlsurvey.data.options import Source
from sqlsurvey.data.relation import require_unique
from sqlsurvey.data.statistical import dates, readstat_process, transport
from sqlsurvey.errors import DataError, QueryError, argument, counted

Type = Literal["double", "float", "text", "date", "timestamp"]
Code = float | str

BATCH_CELLS = 2_000_000

_FUNCTIONS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_OLD_STATA_MISSING = 2.0**333
"""A missing double in Stata's formats 104 and 105, whose first bytes are `h` and `i`."""


@dataclass(frozen=True)
class FileColumn:
    """One column of a file."""

    stored: str
    """The column's name as pyreadstat returns it, before any decoding."""
    type: Type
    unit: int
    """For a date or timestamp, the microseconds in one stored unit. Otherwise 0."""
    width: int
    labels: Mapping[float | str, str]
    lettered: Type | None = None
    """If the column is read as text to keep values such as `.a`, its numeric type in the file."""
    missing: tuple[tuple[Any, Any], ...] = ()
    """The least and greatest of each run of SPSS's user-missing codes, if those are kept."""
    display_format: str = ""

    @property
    def has_codes(self) -> bool:
        """True if the column has user-missing codes. A labelled `.a` counts even if unused."""
        letters = self.type != "text" and any(isinstance(code, str) for code in self.labels)
        return bool(self.missing or self.lettered or letters)


class StatisticalFile:
    """One SPSS, Stata or SAS file. Creating it reads the header, and `batches` reads the rows."""

    def __init__(self, file: File, program: str, options: Source, scratch: Path) -> None:
        self.file = file
        self._program = program
        self._suffix = file.true_suffix
        self._encoding = options.encoding
        self._keep = options.user_missing == "keep"
        if self._suffix == ".por" and self._encoding is not None:
            raise QueryError(
                f"{file.name} is a portable file, which takes no " + argument("encoding") + "."
            )
        if self._suffix == ".por" and self._keep:
            raise QueryError(
                f"{file.name} is a portable file, whose user-missing values can't be kept. Save "
                "it as .sav, or leave out " + argument("user_missing") + "."
            )
        # Latin-1 lets every byte through, to be decoded here. A transport file names no encoding.
        self._raw = self._encoding is not None or self._suffix == ".xpt"
        self._decoded = lru_cache(10_000)(self._decode)
        self._searched: set[str] = set()
        with reading(file.name):
            self.stamp = file.stamp()
            self._path = file.local(scratch)
            if file.stamp() != self.stamp:
                raise changed_while_read(file.name)
            self._is_old_stata = self._check_ends()[:1] in (b"h", b"i") and self._suffix == ".dta"
        _, header = self._read(str(self._path), metadataonly=True)
        if not self._raw and (page := re.search("125[58]", header["file_encoding"] or "")):
            # ReadStat's decoder holds a text's last letter back in case an accent follows, and
            # gives it to the next text.
            self._encoding, self._raw = f"cp{page[0]}", True
            _, header = self._read(str(self._path), metadataonly=True)
        if not header["column_names"] or not all(header["column_names"]):
            raise DataError(f"Can't read {file.name}: it is damaged, or has no columns.")
        require_unique(map(self._decoded, header["column_names"]), file.name)
        self.variables = {
            self._decoded(name): self._variable(name, header) for name in header["column_names"]
        }
        self._rows: int | None = header["number_rows"]
        if self._rows == 0:  # Some formats state no count.
            raise DataError(f"{file.name} has no rows.")
        self._titles: Mapping[str, str | None] = header["column_names_to_labels"]

    def title(self, name: str) -> str:
        """A column's variable label, decoded on demand since most calls don't show labels."""
        return self._decoded(self._titles.get(self.variables[name].stored) or "")

    def find_special_missing(self, names: Sequence[str]) -> None:
        """Under `user_missing="keep"`, retype as text any of `names` that holds `.a` to `.z`.

        The header does not say which columns hold such values, so this reads the rows.
        """
        if not self._keep or self._program == "SPSS":
            return
        new = [name for name in names if name not in self._searched]
        numeric = {n: v for n in new if (v := self.variables[n]).type in ("double", "float")}
        stored = [variable.stored for variable in numeric.values()]
        with reading(self.file.name):
            for _, columns in self._chunks(stored, BATCH_CELLS // len(stored)) if stored else ():
                for name, variable in numeric.items():
                    if isinstance(columns[variable.stored], list):
                        self.variables[name] = replace(
                            variable, type="text", lettered=variable.type
                        )
        self._searched.update(new)

    def batches(self, names: Sequence[str]) -> Iterator[tuple[int, dict[str, pa.Array]]]:
        """Yield each batch's number of rows, and its columns `names` as Arrow arrays."""
        # With no column named, pyreadstat would read them all.
        read = [self.variables[name] for name in names or list(self.variables)[:1]]
        most = max(1, BATCH_CELLS // sum(max(1, variable.width // 32) for variable in read))
        total = 0
        with reading(self.file.name):
            for size, columns in self._chunks([variable.stored for variable in read], most):
                total += size
                yield size, {name: self._array(name, columns, size) for name in names}
        if not total:
            raise DataError(f"{self.file.name} has no rows.")
        if self._rows not in (None, total):
            raise DataError(
                f"Can't read {self.file.name}: it is cut short or damaged. It has "
                f"{counted(total, 'row')}, but its header says {self._rows:,}."
            )

    def _chunks(self, stored: list[str], most: int) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield a number of rows, up to `most`, and pyreadstat's raw columns for those rows."""
        if self._suffix == ".xpt":
            widths = {variable.stored: variable.width for variable in self.variables.values()}
            width = sum(widths.values())
            for piece, size in transport.pieces(self._path, self.file.name, width, most):
                columns = self._read(piece, usecols=stored)[0]
                if self._keep:
                    transport.restore_letters(columns, piece, size, widths)
                yield size, columns
            return
        offset, size = 0, most
        while size == most and offset != self._rows:
            columns, _ = self._read(
                str(self._path), usecols=stored, row_offset=offset, row_limit=most
            )
            size = len(columns[stored[0]])
            offset += size
            yield size, columns

    def _read(self, file: str | bytes, **options: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Call pyreadstat on a path or on bytes, and turn its failures into a `DataError`."""
        if self._raw:
            options["encoding"] = "ISO-8859-1"
        if self._keep and self._suffix != ".xpt":
            options["user_missing"] = True
        try:
            return readstat_process.read(_FUNCTIONS[self._suffix], file, **options)
        except readstat_process.ReadstatError as error:
            if repeated := re.match(r"column (.*) is duplicated", str(error)):
                reason = f"more than one of its columns is named {repeated[1]}"
            elif re.search("codec|encoding|character set", str(error)):
                raise undecodable(self.file.name, "part of it") from None
            else:
                reason = f"it is damaged, cut short or not from {self._program} ({error})"
            raise DataError(f"Can't read {self.file.name}: {reason}.") from None

    def _check_ends(self) -> bytes:
        """Return the file's first bytes. Raises for a CPORT file or a truncated portable file."""
        with self._path.open("rb") as stream:
            start = stream.read(14)
            stream.seek(max(0, self._path.stat().st_size - 80))
            end = stream.read().rstrip(b"\r\n \x1a")
        if start == b"**COMPRESSED**":
            raise DataError(
                f"Can't read {self.file.name}: PROC CPORT wrote it, and only SAS reads that "
                "format. Save it as .sas7bdat, or with the XPORT engine."
            )
        # A portable file does not count its rows, but it ends with a run of Z.
        if self._suffix == ".por" and not end.endswith(b"Z"):
            raise DataError(f"Can't read {self.file.name}: it is cut short or damaged.")
        return start

    def _variable(self, name: str, header: Mapping[str, Any]) -> FileColumn:
        """Work out a column's type and value labels from the header."""
        stored = header["readstat_variable_types"][name]
        kind: Type = "text" if stored == "string" else "float" if stored == "float" else "double"
        unit = 0
        display_format = header["original_variable_types"][name] or ""
        calendar = dates.calendar_of(self._program, display_format)
        if calendar and kind != "text":
            kind, unit = calendar
        labels: dict[float | str, str] = {}
        for code, label in header["variable_value_labels"].get(name, {}).items():
            if isinstance(code, str) == (kind == "text"):
                key = self._decoded(code).strip() if kind == "text" else float(code)
                labels[key] = self._decoded(label)
            elif self._keep and isinstance(code, str):  # Stata labels .a to .z too.
                labels[f".{code}"] = self._decoded(label)
        missing = tuple((run["lo"], run["hi"]) for run in header["missing_ranges"].get(name, ()))
        if kind == "text":
            missing = tuple((self._decoded(code).strip(),) * 2 for code, _ in missing)
        width = header["variable_storage_width"][name]
        return FileColumn(name, kind, unit, width, labels, None, missing, display_format)

    def _array(self, name: str, columns: Mapping[str, Any], size: int) -> pa.Array:
        """Convert one raw column to Arrow, decoding its text or dates."""
        variable = self.variables[name]
        values = columns[variable.stored]
        if variable.lettered:
            return pa.array([_spelled(value, variable.lettered) for value in values], pa.string())
        if variable.type == "text":
            # ReadStat takes blank rows at the end of a piece of a transport file for padding.
            texts = [(text and self._decoded(text).strip()) or None for text in values]
            return pa.array(texts + [None] * (size - len(texts)), pa.string())
        if len(values) != size:
            raise DataError(f"Can't read {self.file.name}: it is damaged.")
        if isinstance(values, list):  # Dates can't keep their special missing values.
            values = np.array([None if isinstance(v, str) else v for v in values], np.float64)
        missing = np.isnan(values)
        if self._is_old_stata:
            missing |= values == _OLD_STATA_MISSING
        if not variable.unit:
            return pa.array(values, mask=missing)
        column = f"{name} in {self.file.name}"
        return dates.to_dates(values, missing, variable.type, variable.unit, self._program, column)

    def _decode(self, text: str) -> str:
        """Decode text that was read as Latin-1 to preserve its bytes. Other text is unchanged."""
        if not self._raw:
            return text
        data = text.encode("latin-1")
        try:
            text = decode(data, self._encoding)
        except UnicodeError:
            raise undecodable(self.file.name, repr(data[:80])[1:]) from None
        # Windows-1258 stores most Vietnamese accents apart from their letters.
        is_apart = self._encoding and codecs.lookup(self._encoding).name == "cp1258"
        return unicodedata.normalize("NFC", text) if is_apart else text


def _spelled(value: float | str | None, stored: Type) -> str | None:
    """A number as text, or the letter of a special missing value as in `.a`."""
    if isinstance(value, str):
        return f".{value}"
    if value is None or np.isnan(value):
        return None
    return spelling(float(str(np.float32(value))) if stored == "float" and value % 1 else value)
