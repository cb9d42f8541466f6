"""One SPSS, Stata or SAS file: its variables, and its rows in batches.

pyreadstat parses the bytes, and makes each program's missing codes missing.
"""

import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from sqlsurvey.errors import DataError, QueryError, counted
from sqlsurvey.sources.base import require_unique
from sqlsurvey.sources.files.paths import File, reading
from sqlsurvey.sources.statistical import readstat_process, transport
from sqlsurvey.sources.text.stream import is_compressed, open_bytes

Type = Literal["double", "float", "text", "date", "timestamp"]

BATCH_CELLS = 2_000_000

_FUNCTIONS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_DAY = 86_400_000_000
_EPOCHS = {"SPSS": -141_428 * _DAY, "Stata": -3653 * _DAY, "SAS": -3653 * _DAY}
"""Each program's day 0, in microseconds from 1970."""
_DATE_FORMATS: dict[str, list[tuple[str, Type, int]]] = {
    "SPSS": [
        (r"([AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*", "date", 1_000_000),
        (r"(DATETIME|YMDHMS)[\d.]*", "timestamp", 1_000_000),
    ],
    "Stata": [(r"%-?t?d.*", "date", _DAY), (r"%-?tc.*", "timestamp", 1000)],
    "SAS": [
        (r"(DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|[BE])8601DA|MONYY)[\d.]*", "date", _DAY),
        (r"(WEEK|WORD)DAT[EX][\d.]*", "date", _DAY),
        (r"(DATETIME|DTDATE|DATEAMPM|MDYAMPM|(IS|[BE])8601D[TN])[\d.]*", "timestamp", 1_000_000),
    ],
}
"""The display formats that make a number a date, and the microseconds in its unit."""


@dataclass(frozen=True)
class Variable:
    """One column of a file."""

    stored: str
    """Its name as pyreadstat spells it."""
    type: Type
    unit: int
    """For a date or timestamp, the microseconds in one stored unit. Otherwise 0."""
    width: int
    labels: Mapping[float | str, str]


class StatisticalFile:
    """One SPSS, Stata or SAS file. Creating it reads the header, and `batches` reads the rows."""

    def __init__(self, file: File, program: str, encoding: str | None, scratch: Path) -> None:
        self.file = file
        self._program = program
        self._function = _FUNCTIONS[file.suffix]
        if encoding is not None and file.suffix == ".por":
            raise QueryError(f"{file.name} is a portable file, which takes no encoding.")
        self._encoding = encoding
        # Latin-1 lets every byte through, to be decoded here. A transport file names no encoding.
        self._raw = encoding is not None or file.suffix == ".xpt"
        self._decoded = lru_cache(10_000)(self._decode)
        with reading(file.name):
            self.stamp = file.stamp()
            self._path = _unpacked(file, scratch)
            self._check_format()
        _, header = self._read(str(self._path), metadataonly=True)
        if not header["column_names"] or not all(header["column_names"]):
            raise DataError(f"Can't read {file.name}: it is damaged, or has no columns.")
        require_unique(map(self._decoded, header["column_names"]), file.name)
        self.variables = {
            self._decoded(name): self._variable(name, header) for name in header["column_names"]
        }
        self._rows: int | None = header["number_rows"]
        self._titles: Mapping[str, str | None] = header["column_names_to_labels"]

    def title(self, name: str) -> str:
        """A column's own label. It is decoded only now, so that a damaged one stops no estimate."""
        return self._decoded(self._titles.get(self.variables[name].stored) or "")

    @property
    def empty(self) -> bool:
        """True if the header states that there are no rows. Some formats state no count."""
        return self._rows == 0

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
        if self.file.suffix == ".xpt":
            width = sum(variable.width for variable in self.variables.values())
            for piece, size in transport.pieces(self._path, self.file.name, width, most):
                yield size, self._read(piece, usecols=stored)[0]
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
        try:
            return readstat_process.read(self._function, file, **options)
        except readstat_process.ReadstatError as error:
            if repeated := re.match(r"column (.*) is duplicated", str(error)):
                reason = f"more than one of its columns is named {repeated[1]}"
            elif re.search("codec|encoding|character set", str(error)):
                reason = (
                    "its text is not in the encoding that it claims. Name the right one, as in "
                    "Source(encoding='windows-1252')"
                )
            else:
                reason = f"it is damaged, cut short or not from {self._program} ({error})"
            raise DataError(f"Can't read {self.file.name}: {reason}.") from None

    def _check_format(self) -> None:
        """Raise for a SAS CPORT file, or for an SPSS portable file that is truncated."""
        if self.file.suffix == ".xpt":
            transport.require_transport(self._path, self.file.name)
        elif self.file.suffix == ".por":
            # A portable file does not count its rows, but it ends with a run of Z.
            with self._path.open("rb") as stream:
                stream.seek(max(0, self._path.stat().st_size - 80))
                if not stream.read().rstrip(b"\r\n \x1a").endswith(b"Z"):
                    raise DataError(f"Can't read {self.file.name}: it is cut short or damaged.")

    def _variable(self, name: str, header: Mapping[str, Any]) -> Variable:
        """Work out a column's type and value labels from the header."""
        stored = header["readstat_variable_types"][name]
        kind: Type = "text" if stored == "string" else "float" if stored == "float" else "double"
        unit = 0
        for form, calendar, length in _DATE_FORMATS[self._program]:
            if kind != "text" and re.fullmatch(form, header["original_variable_types"][name] or ""):
                kind, unit = calendar, length
        labels = {
            self._decoded(code).strip() if kind == "text" else float(code): self._decoded(label)
            for code, label in header["variable_value_labels"].get(name, {}).items()
            # Stata labels its missing values .a to .z too.
            if isinstance(code, str) == (kind == "text")
        }
        return Variable(name, kind, unit, header["variable_storage_width"][name], labels)

    def _array(self, name: str, columns: Mapping[str, Any], size: int) -> pa.Array:
        """Convert one raw column to Arrow, decoding its text or dates."""
        variable = self.variables[name]
        values = columns[variable.stored]
        if variable.type == "text":
            # ReadStat takes blank rows at the end of a piece of a transport file for padding.
            texts = [(text and self._decoded(text).strip()) or None for text in values]
            return pa.array(texts + [None] * (size - len(texts)), pa.string())
        if len(values) != size:
            raise DataError(f"Can't read {self.file.name}: it is damaged.")
        missing = np.isnan(values)
        if not variable.unit:
            return pa.array(values, mask=missing)
        numbers = np.where(missing, 0, values)
        if (np.abs(numbers) > 4_000_000 * _DAY / variable.unit).any():
            raise DataError(
                f"{name} is formatted as a date in {self.file.name}, but holds numbers too large "
                "for one. Change its format."
            )
        # Whole units first, since a double can't hold microseconds since 1582.
        whole = np.floor(numbers)
        ticks = whole.astype(np.int64) * variable.unit + _EPOCHS[self._program]
        ticks += np.round((numbers - whole) * variable.unit).astype(np.int64)
        if variable.type == "date":
            return pa.array((ticks // _DAY).astype(np.int32), pa.date32(), mask=missing)
        return pa.array(ticks, pa.timestamp("us"), mask=missing)

    def _decode(self, text: str) -> str:
        """Decode text that was read as Latin-1 to preserve its bytes. Other text is unchanged."""
        if not self._raw:
            return text
        data = text.encode("latin-1")
        for encoding in [self._encoding] if self._encoding else ["utf-8", "windows-1252"]:
            try:
                return data.decode(encoding)
            except UnicodeError:
                continue
        raise DataError(
            f"Can't read {self.file.name}: {data[:80]!r} is not text in {encoding}. "
            "Name the file's encoding with Source(encoding=...)."
        )


def _unpacked(file: File, scratch: Path) -> Path:
    """A local path with the file's bytes, unpacked if need be."""
    with open_bytes(file) as stream:
        if not is_compressed(stream):
            return file.local(scratch)
        with NamedTemporaryFile(dir=scratch, delete=False) as copy:
            shutil.copyfileobj(stream, copy, 2**20)
    return Path(copy.name)
