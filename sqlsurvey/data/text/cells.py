"""Infer the types of columns of text from all of their values, and convert them.

A "table of cells" holds parsed text that has no types yet. Its column `file` is each row's file
index, and `text_0`, `text_1`… hold the cells. In a column that is expected to be mostly numbers,
the numbers go in `number_0`, `number_1`… instead, which saves storing and examining their text.
Where a cell has both a text and a number, the text counts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NoReturn

from sqlsurvey.data.relation import ScannedTable, UnclearColumn, unused_name
from sqlsurvey.data.text.spelling import (
    EITHER_PATTERN,
    FORMS,
    GAPS,
    NUMBERS,
    SIGNS,
    SPACES_SQL,
    Marks,
    Missing,
    Traits,
)
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.templates import literal
from sqlsurvey.errors import SHOWN, argument, listing

Type = Literal["BIGINT", "HUGEINT", "DOUBLE", "BOOLEAN", "VARCHAR", "NULL"]
_EXAMINED_TOGETHER = 100
"""How many columns share one query for their traits. Wider queries are slow to plan."""


@dataclass(frozen=True)
class CellColumn:
    """One column of a table of cells."""

    name: str
    position: int
    storage: Literal["BIGINT", "DOUBLE"] | None = None
    """The type of the column's `number_…`, if it has one.

    BIGINT holds only cells whose spelling can be recovered from the number. DOUBLE loses the
    spelling, so it is valid only if the whole column turns out to be numeric.
    """
    key: bool = True
    """True if the column may be used as an id or a category, so that its spelling matters."""
    missing: Missing = field(default_factory=Missing)
    by_file: Mapping[int, Traits] = field(default_factory=dict)
    """The traits of its cells in each file, by the file's index."""
    stated: str | None = None
    """The type from `Source(types=...)`. "text" and "date" keep the cells as they are written."""

    @property
    def traits(self) -> Traits:
        return frozenset().union(*self.by_file.values())

    @property
    def keeps_na(self) -> bool:
        """True if `NA` among this column's text may be a code, as Namibia's is."""
        return "long" not in self.traits and bool(self.stated or "two_capitals" in self.traits)

    def type(self, marks: Sequence[Marks]) -> Type:
        """The narrowest type that fits every cell, given each file's number format."""
        if self.stated in ("text", "date"):
            return "VARCHAR"
        if not self.traits & {"word", "boolean", *NUMBERS}:
            return "NULL"
        if not self.traits & {"word", *NUMBERS}:
            return "BOOLEAN"
        if not all(marks[file].fits(traits) for file, traits in self.by_file.items()):
            return "VARCHAR"
        whole = all(marks[file].whole(traits) for file, traits in self.by_file.items())
        if not whole:
            return "DOUBLE"
        return "HUGEINT" if "long_integer" in self.traits else "BIGINT"


def with_traits(
    session: DuckDBSession, cells: str, columns: Sequence[CellColumn]
) -> list[CellColumn]:
    """Examine every cell in the table `cells`, and return `columns` with the traits found."""
    found = []
    for start in range(0, len(columns), _EXAMINED_TOGETHER):
        batch = columns[start : start + _EXAMINED_TOGETHER]
        numbers = [column.position for column in batch if column.storage]
        texts = [column.position for column in batch if not column.storage]
        found += session.records(
            "data/spellings",
            cells=cells,
            by_storage=[positions for positions in (numbers, texts) if positions],
            integers=[column.position for column in batch if column.storage == "BIGINT"],
            forms={name: literal(pattern) for name, pattern in FORMS.items()},
            signs={name: literal(pattern) for name, pattern in SIGNS.items()},
            spaces=SPACES_SQL,
        )
    by_file = {column.position: dict(column.by_file) for column in columns}
    for row in found:
        known, file = by_file[row.pop("position")], row.pop("file")
        traits = {row.pop("form"), *(name for name, present in row.items() if present)}
        known[file] = known.get(file, frozenset()) | traits
    return [replace(column, by_file=by_file[column.position]) for column in columns]


def typed(
    session: DuckDBSession,
    cells: str,
    columns: Sequence[CellColumn],
    marks: Sequence[Marks],
    file: str,
) -> ScannedTable:
    """A scan of the table `cells`, with each column under its own name and inferred type.

    The column named by `file` holds each row's file index. A numeric key gets a second column that
    holds its text, which serves as its id or label where the spelling matters, as in `06`.
    """
    types = {column.name: column.type(marks) for column in columns}
    ids: dict[str, str] = {}
    labels: dict[str, str] = {}
    spellings: dict[str, str] = {}
    taken = [name for name in types if " as written" in name.lower()]
    for column in columns:
        name, traits = column.name, column.traits
        if types[name] == "VARCHAR" and "na" in traits and column.keeps_na and not column.stated:
            raise UnclearColumn(
                f"The column {name!r} holds NA among codes of two capitals, so it may be a "
                "code, like Namibia's. If it is, give "
                + argument("types", {name: "text"}, of="Source")
                + ". If it means missing, give "
                + argument("missing", {name: ["NA"]})
                + ".",
                name,
            )
        if not column.key or types[name] not in ("BIGINT", "HUGEINT", "DOUBLE"):
            continue
        spellings[name] = unused_name(f"{name} as written", taken)
        if column.stated:
            continue
        inexact = types[name] == "DOUBLE"
        shown = "padded" in traits or (types[name] != "BIGINT" and "code" in traits)
        # 1.0 among whole numbers is only how some programs write 1.
        if shown or (inexact and {"zero_ended", "broken"} <= traits):
            ids[name] = spellings[name]
        if shown:
            labels[name] = spellings[name]
    expressions = {}
    for column in columns:
        value = expressions[column.name] = value_sql(column, types[column.name], marks)
        if column.name in spellings:
            spelling = f"CASE WHEN {value} IS NOT NULL THEN {_spelling_sql(column)} END"
            expressions[spellings[column.name]] = spelling
        if column.name in labels and "padded" in column.traits:
            _require_one_padding(session, cells, column, value)
    sql = session.render("data/typed", cells=cells, expressions=expressions, file=file)
    wide = [name for name, type_ in types.items() if type_ == "HUGEINT"]
    return ScannedTable(f"(\n{sql}\n)", ids, labels, spellings=spellings, wide=wide)


def refuse_marks(
    session: DuckDBSession, cells: str, column: CellColumn, file: int, subject: str, is_list: bool
) -> NoReturn:
    """Refuse a file's column whose numbers fit both decimal marks, or may be lists of answers."""
    pattern = ".*,.*" if is_list else EITHER_PATTERN
    context = {"position": column.position, "file": file, "pattern": pattern, "limit": 3}
    found = session.records("data/matching", cells=cells, **context)
    if is_list:
        doubt = "in a file separated by commas those may be decimals or lists of answers"
        other = argument("types", {column.name: "text"}, of="Source")
    else:
        doubt = "the file does not show whether that mark is a decimal or a thousands mark"
        other = argument("decimal", ".", of="Source")
    examples = listing([repr(row["cell"]) for row in found])
    raise UnclearColumn(
        f"{subject} has values such as {examples}, and {doubt}. Give "
        + argument("decimal", ",", of="Source")
        + " or "
        + other
        + ".",
        column.name,
    )


def _require_one_padding(
    session: DuckDBSession, cells: str, column: CellColumn, value: str
) -> None:
    """Raise if a column has both `100` and `00100`."""
    found = session.records(
        "data/respelled", cells=cells, value=value, spelling=_spelling_sql(column), limit=SHOWN
    )
    if found:
        name = column.name
        pairs = listing([f"{row['one']} and {row['other']}" for row in found], found[0]["total"])
        raise UnclearColumn(
            f"The column {name!r} spells the same numbers in two ways: {pairs}. Give "
            + argument("types", {name: "number"}, of="Source")
            + " if they are the same, or 'text' if they are not.",
            name,
        )


def value_sql(column: CellColumn, type_: Type, marks: Sequence[Marks]) -> str:
    """SQL for a cell's value in the column's final type, or NULL where it is missing."""
    if type_ == "NULL":
        return "NULL"
    if type_ == "BOOLEAN":
        return f"TRY_CAST({_text_sql(column)} AS BOOLEAN)"
    if type_ == "VARCHAR":
        text = _spelling_sql(column)
        return f"nullif({text}, 'NA')" if "na" in column.traits and not column.keeps_na else text
    number = _number_sql(column, type_, marks)
    if not column.missing.numbers:
        return number
    codes = ", ".join(map(_code_sql, column.missing.numbers))
    return f"CASE WHEN {number} NOT IN ({codes}) THEN {number} END"


def _text_sql(column: CellColumn) -> str:
    """SQL for a cell's stored text, normalised and trimmed if any cell needs it."""
    text = f"text_{column.position}"
    if "decomposed" in column.traits:
        # An accent stored apart from its letter would equal nothing that a user types.
        text = f"nfc_normalize({text})"
    return f"nullif(trim({text}, {SPACES_SQL}), '')" if "spaced" in column.traits else text


def _spelling_sql(column: CellColumn) -> str:
    """SQL for a cell as the file spells it, whether it was stored as text or as a number."""
    text = _text_sql(column)
    if not column.storage:
        return text
    return f"coalesce({text}, CAST(number_{column.position} AS VARCHAR))"


def _number_sql(column: CellColumn, type_: Type, marks: Sequence[Marks]) -> str:
    """SQL for a cell of a numeric column, before the user's missing codes are removed."""
    stored = f"CAST(number_{column.position} AS {type_})"
    if column.storage and column.traits.isdisjoint(["as_text", "nan"]):
        return stored
    # Every cell is known to be a number or a word for missing, so only those words fail the cast.
    parsed = f"TRY_CAST({_digits_sql(column, marks)} AS {type_})"
    if type_ == "DOUBLE" and "nan" in column.traits:
        parsed = f"nullif({parsed}, CAST('NaN' AS DOUBLE))"
    if not column.storage:
        return parsed
    return f"CASE WHEN text_{column.position} IS NULL THEN {stored} ELSE {parsed} END"


def _digits_sql(column: CellColumn, marks: Sequence[Marks]) -> str:
    """SQL for a cell's text with no thousands marks, and with a point as its decimal mark."""
    text = _text_sql(column)
    if "gap" in column.traits:
        text = f"translate({text}, {literal(GAPS)}, '')"
    by_comma = f"replace(replace({text}, '.', ''), ',', '.')"
    by_point = f"replace({text}, ',', '')" if "comma" in column.traits else text
    comma_files = [str(file) for file, mark in enumerate(marks) if mark.decimal == ","]
    if len(comma_files) == len(marks):
        return by_comma
    if not comma_files:
        return by_point
    return f"CASE WHEN cells.file IN ({', '.join(comma_files)}) THEN {by_comma} ELSE {by_point} END"


def _code_sql(code: float) -> str:
    """A numeric missing code as an SQL constant. Integers that fit in 128 bits stay exact."""
    type_ = "BIGINT" if isinstance(code, int) and abs(code) < 2**63 else "DOUBLE"
    if isinstance(code, int) and 2**63 <= abs(code) < 10**38:
        type_ = "HUGEINT"
    return f"CAST('{code}' AS {type_})"
