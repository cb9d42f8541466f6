"""Give columns of text cells their types, from all of their values.

A table of cells has the column `file`, each file's position in the source, and for each column
`text_0`, `text_1`…. Where most cells are expected to be numbers, those are kept in `number_0`,
`number_1`… instead, which spares keeping and examining their text. Text, where there is any,
outranks the number.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.errors import warn
from sqlsurvey.sources.base import Scan, spare_name
from sqlsurvey.sources.text.missing import Missing
from sqlsurvey.sources.text.spelling import FORMS, GAPS, NUMBERS, SIGNS, Marks, Traits

Type = Literal["BIGINT", "DOUBLE", "BOOLEAN", "VARCHAR", "NULL"]


@dataclass(frozen=True)
class Column:
    """One column of a table of cells."""

    name: str
    position: int
    storage: Literal["BIGINT", "DOUBLE"] | None = None
    """The type of `number_…`, if there is one. BIGINT takes only cells that it can spell again.
    DOUBLE loses the spelling, so it suits only a column that proves to be numbers."""
    key: bool = True
    """Whether its spelling may matter, as an id or a label."""
    missing: Missing = field(default_factory=Missing)
    by_file: Mapping[int, Traits] = field(default_factory=dict)

    @property
    def traits(self) -> Traits:
        return frozenset().union(*self.by_file.values())

    def type(self, marks: Sequence[Marks]) -> Type:
        """The type that all of its values have."""
        if not self.traits & {"word", "boolean", *NUMBERS}:
            return "NULL"
        if not self.traits & {"word", *NUMBERS}:
            return "BOOLEAN"
        if not all(marks[file].fits(traits) for file, traits in self.by_file.items()):
            return "VARCHAR"
        whole = all(marks[file].whole(traits) for file, traits in self.by_file.items())
        return "BIGINT" if whole else "DOUBLE"


def with_spellings(session: DuckDBSession, cells: str, columns: Sequence[Column]) -> list[Column]:
    """`columns`, with the traits of every cell added."""
    if not columns:
        return []
    found = session.records(
        "sources/spellings", cells=cells, columns=columns, forms=FORMS, signs=SIGNS
    )
    by_file = {column.position: dict(column.by_file) for column in columns}
    for row in found:
        known, file = by_file[row.pop("position")], row.pop("file")
        traits = {row.pop("form"), *(name for name, present in row.items() if present)}
        known[file] = known.get(file, frozenset()) | traits
    return [replace(column, by_file=by_file[column.position]) for column in columns]


def typed(
    session: DuckDBSession, cells: str, columns: Sequence[Column], marks: Sequence[Marks], file: str
) -> Scan:
    """The cells under their own names and types, with their file's position as `file`."""
    types = {column.name: column.type(marks) for column in columns}
    ids: dict[str, str] = {}
    labels: dict[str, str] = {}
    for column in columns:
        name, traits = column.name, column.traits
        if types[name] == "VARCHAR" and "na" in traits and "long" not in traits:
            warn(
                f"The column {name!r} holds NA among codes no longer than it, so NA is kept as a "
                "code, like Namibia's. If it means missing, give "
                f"Source(path, missing={{{name!r}: ['NA']}})."
            )
        if types[name] not in ("BIGINT", "DOUBLE") or not column.key:
            continue
        inexact = types[name] == "DOUBLE"
        shown = "padded" in traits or (inexact and "code" in traits)
        # 1.0 among whole numbers is only how some programs write 1.
        if shown or (inexact and {"zero_ended", "broken"} <= traits):
            ids[name] = spare_name(f"{name} as written", [*types, *ids.values()])
        if shown:
            labels[name] = ids[name]
    sql = session.render(
        "sources/typed",
        cells=cells,
        columns=columns,
        types=types,
        ids=ids,
        file=file,
        gaps=GAPS,
        files=len(marks),
        comma_files=[position for position, mark in enumerate(marks) if mark.decimal == ","],
    )
    return Scan(f"(\n{sql}\n)", ids, labels)
