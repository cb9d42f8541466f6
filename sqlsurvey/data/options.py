"""`Source` and `Query`: immutable descriptions of what to read, and how."""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from decimal import Decimal
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, Literal, NoReturn

from sqlsurvey.basics.arguments import checks_arguments
from sqlsurvey.basics.decoding import is_encoding
from sqlsurvey.basics.filenames import without_credentials
from sqlsurvey.errors import QueryError, argument, require_choice

Codes = Sequence[str | float]


@checks_arguments
@dataclass(frozen=True, repr=False)
class Source:
    """Data, with options for reading it. An option that is left out is inferred.

    Args:
        path: A path, glob, folder or URL, or a list of them.
        delimiter: The character between the cells of a text file.
        decimal: The decimal mark, "." or ",".
        thousands: The mark between thousands: ",", ".", " " or "'".
        encoding: A file's encoding, such as "cp1252", if not UTF-8. A byte-order mark outranks it.
        skip: How many lines of a text file, or rows of a sheet, come before the header.
        skip_last: How many rows at the end are totals or notes. 0 says that the last is data.
        missing: Codes that mean missing: a list for every column, or a dict of lists by column.
            Numbers match by value, so -9 also matches "-9.0".
        sheet: A workbook's sheet, by its name, or else by its position from 1.
        member: The file to read in a zip or a folder that holds several.
        labels: True shows the value labels of an SPSS or Stata file or a codebook. A dict gives
            labels to any source's columns, like `{"race": {1: "White"}}`.
        filesystem: An fsspec filesystem on which to find `path`.
        types: "text", "number" or "date", by column, to override the inferred type.
        layout: For a fixed-width file, each column's first and last position, counted from 1,
            like `{"age": (5, 7)}`. Or an IPUMS extract's codebook (.xml), even if it is in CSV.
        user_missing: "keep" analyses the codes that an SPSS, Stata or SAS file declares missing,
            such as that for "Don't know", as ordinary values. The default is "missing".

    Example:
        Source("households.csv", decimal=",", missing={"income": [-9, "refused"]})
    """

    path: Any
    _: KW_ONLY
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    skip: int | None = None
    skip_last: int | None = None
    missing: Codes | Mapping[str, Codes] | None = None
    sheet: str | int | None = None
    member: str | None = None
    labels: bool | Mapping[str, Mapping[Any, str]] = False
    filesystem: Any = None
    types: Mapping[str, Literal["text", "number", "date"]] | None = None
    layout: Mapping[str, tuple[int, int]] | str | os.PathLike[str] | None = None
    user_missing: Literal["missing", "keep"] = "missing"

    def __post_init__(self) -> None:
        if isinstance(self.path, Source):
            raise QueryError("A Source can't hold another. Give all the options to one.")
        if self.delimiter is not None and not (
            isinstance(self.delimiter, str) and re.fullmatch(r'[^"\r\n\0]', self.delimiter)
        ):
            _refuse("delimiter", "one character, such as ';' or '\\t'", self.delimiter)
        if self.decimal is not None:
            require_choice("decimal", self.decimal, (".", ","))
        if self.thousands is not None:
            require_choice("thousands", self.thousands, (",", ".", " ", "'"))
            if self.thousands == self.decimal:
                raise QueryError(
                    argument("decimal")
                    + " and "
                    + argument("thousands")
                    + f" can't both be {self.decimal!r}."
                )
        if self.encoding is not None and not is_encoding(self.encoding):
            _refuse("encoding", "a name such as 'utf-8' or 'cp1251'", self.encoding)
        for name, count in {"skip": self.skip, "skip_last": self.skip_last}.items():
            if count is not None and not _is_whole(count, 0):
                _refuse(name, "a whole number of lines, from 0 up", count)
        if not (self.sheet is None or isinstance(self.sheet, str) or _is_whole(self.sheet, 1)):
            _refuse("sheet", "a sheet's name, or its position from 1", self.sheet)
        if self.member is not None and not (isinstance(self.member, str) and self.member):
            _refuse("member", "a file's name", self.member)
        require_choice("user_missing", self.user_missing, ("missing", "keep"))
        if not isinstance(self.labels, bool):
            object.__setattr__(self, "labels", _labels(self.labels))
        if self.types is not None:
            object.__setattr__(self, "types", _types(self.types))
        if not (self.layout is None or isinstance(self.layout, str | os.PathLike)):
            object.__setattr__(self, "layout", _positions(self.layout))
        if isinstance(self.missing, Mapping):
            if not all(isinstance(name, str) for name in self.missing):
                _refuse("missing", "a dict whose keys are columns' names", self.missing)
            by_column = {name: _codes(codes) for name, codes in self.missing.items()}
            object.__setattr__(self, "missing", MappingProxyType(by_column))
        elif self.missing is not None:
            object.__setattr__(self, "missing", _codes(self.missing))

    def __repr__(self) -> str:
        given = [
            f"{field.name}={_safe_repr(getattr(self, field.name))}"
            for field in fields(self)[1:]
            if getattr(self, field.name) != field.default
        ]
        return f"Source({', '.join([_safe_repr(self.path), *given])})"


@dataclass(frozen=True, init=False, repr=False)
class Query:
    """One SELECT over named sources, to join or reshape them. It runs with your rights.

    Args:
        sql: The statement, in DuckDB's SQL. Each source is a table in it, under its name.
        **sources: Anything that a `Survey` takes as its source.

    Example:
        Query("SELECT * FROM demo LEFT JOIN lab USING (SEQN)", demo="DEMO_J.xpt", lab="TCHOL_J.xpt")
    """

    sql: str
    sources: Mapping[str, Any]

    def __init__(self, sql: str, /, **sources: Any) -> None:
        if not isinstance(sql, str) or not sql.strip():
            raise QueryError(f"Query takes a SELECT statement first, not {_safe_repr(sql)}.")
        lowered = [name.lower() for name in sources]
        if alike := [repr(name) for name in sources if lowered.count(name.lower()) > 1]:
            raise QueryError(
                f"The sources {' and '.join(alike)} differ only in letter case, which SQL "
                "ignores. Rename one."
            )
        object.__setattr__(self, "sql", sql)
        object.__setattr__(self, "sources", MappingProxyType(sources))

    def __repr__(self) -> str:
        given = [f"{name}={_safe_repr(source)}" for name, source in self.sources.items()]
        return f"Query({', '.join([_safe_repr(self.sql), *given])})"


def _refuse(option: str, wanted: str, value: object) -> NoReturn:
    raise QueryError(argument(option) + f" takes {wanted}, not {_safe_repr(value)}.") from None


def _is_whole(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value)


def _codes(given: object) -> Codes:
    """Validate a list of missing-value codes, and return it as a tuple of text and numbers."""
    from sqlsurvey.basics.matching import python_value  # Imported late, to keep `--help` quick.

    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        _refuse("missing", "a list of codes, such as [-9], or a dict of lists by column", given)
    codes: list[str | float] = []
    for code in given:
        if isinstance(code, str):
            codes.append(code)
        elif isinstance(code, bool) or not isinstance(code, Real | Decimal) or math.isnan(code):
            _refuse("missing", "numbers and text as its codes", code)
        else:
            codes.append(int(code) if isinstance(code, Integral) else float(python_value(code)))
    return tuple(codes)


def _by_column(option: str, wanted: str, given: object) -> Mapping[str, Any]:
    """Validate a dict whose keys are columns' names."""
    if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        _refuse(option, wanted, given)
    return MappingProxyType(dict(given))


def _labels(given: object) -> Mapping[str, Mapping[Any, str]]:
    wanted = "True, False, or each column's labels by code, like {'race': {1: 'White'}}"
    columns = _by_column("labels", wanted, given)
    for labels in columns.values():
        if not (isinstance(labels, Mapping) and all(isinstance(s, str) for s in labels.values())):
            _refuse("labels", wanted, given)
    return MappingProxyType({name: MappingProxyType(dict(one)) for name, one in columns.items()})


def _types(given: object) -> Mapping[str, Any]:
    columns = _by_column("types", "a dict by column, like {'area': 'text'}", given)
    for name, kind in columns.items():
        if kind not in ("text", "number", "date"):
            _refuse("types", f"'text', 'number' or 'date' for {name}", kind)
    return columns


def _positions(given: object) -> Mapping[str, tuple[int, int]]:
    wanted = "a codebook's path, or each column's first and last position, like {'age': (5, 7)}"
    columns = _by_column("layout", wanted, given)
    for span in list(columns.values()) or [None]:
        is_pair = isinstance(span, list | tuple) and len(span) == 2
        if not (span and is_pair and _is_whole(span[0], 1) and _is_whole(span[1], int(span[0]))):
            _refuse("layout", wanted, given)
    return MappingProxyType({name: (int(a), int(b)) for name, (a, b) in columns.items()})


def _safe_repr(value: object) -> str:
    """A repr that is safe to show: URLs lose their credentials, and objects show only a type."""
    if isinstance(value, str | os.PathLike):
        return repr(without_credentials(os.fsdecode(value)))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_safe_repr, value))}]"
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{key!r}: {_safe_repr(item)}' for key, item in value.items())}}}"
    if value is None or isinstance(value, Real | Source | Query):
        return repr(value)
    return f"<{type(value).__name__}>"
