"""Apply `Source(types=...)` to any source."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sqlsurvey.basics.matching import shown
from sqlsurvey.data.missing import computed, stored, text_sql
from sqlsurvey.data.relation import Relation, ScannedTable, Wrapper, by_column
from sqlsurvey.data.text.cells import CellColumn, value_sql, with_traits
from sqlsurvey.data.text.spelling import FORMS, POINT
from sqlsurvey.engines.base import NUMBERS, Kind, Session
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.errors import SHOWN, DataError, QueryError, argument, listing


class WithTypes(Wrapper):
    """Converts columns to the user's types. A value that won't convert is an error."""

    def __init__(self, relation: Relation, types: Mapping[str, str]) -> None:
        self._types = by_column("types", types, relation.columns, relation.name)
        told = [f"{name} as {type_}" for name, type_ in self._types.items()]
        super().__init__(relation, f"types: {listing(told)}")

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        assert isinstance(session, DuckDBSession)
        stated = [name for name in columns if name in self._types]
        spelled = [name for name in stated if self._types[name] != "number"]
        scan = self._relation.scan(session, columns, keys if keys is None else {*keys, *spelled})
        if not stated:
            return scan
        kinds = session.schema("data/rows", table=scan.table, columns=stated)
        for name in stated:
            convert = {"text": _as_text, "number": _as_number, "date": _as_date}[self._types[name]]
            scan = convert(session, scan, columns, name, kinds[name])
            # A stated type drops the spelling, and any label that was only the spelling.
            labelled = name not in scan.ids or name in scan.codebooks
            scan = replace(
                scan,
                ids=_without(scan.ids, name),
                spellings=_without(scan.spellings, name),
                labels=scan.labels if labelled else _without(scan.labels, name),
                orders=_without(scan.orders, name),
            )
        texts = [name for name in stated if self._types[name] == "text"]
        return replace(scan, stated_text=[*scan.stated_text, *texts])

    def standalone(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> tuple[ScannedTable, list[str]]:
        # Converting text needs a look at the rows, which a compiled query can't take.
        if stated := [name for name in columns if self._types.get(name, "text") != "text"]:
            table = self._relation.standalone(session, stated, ())[0].table
            for name, kind in session.schema("data/rows", table=table, columns=stated).items():
                if self._types[name] == "date" or kind not in (*NUMBERS, "boolean", "null"):
                    raise QueryError(
                        argument("types")
                        + f" can't make {name} a {self._types[name]} in a compiled query. Leave it "
                        "out there, and use CAST in a view of the survey."
                    )
        return super().standalone(session, columns, keys)


def _without(mapping: Mapping[str, Any], name: str) -> dict[str, Any]:
    return {key: value for key, value in mapping.items() if key != name}


def _spelling_sql(session: Session, scan: ScannedTable, name: str, kind: Kind) -> str:
    companion = scan.spellings.get(name) or scan.ids.get(name)
    return (
        stored(session, companion) if companion else text_sql(session, stored(session, name), kind)
    )


def _as_text(
    session: DuckDBSession, scan: ScannedTable, columns: Sequence[str], name: str, kind: Kind
) -> ScannedTable:
    return computed(session, scan, columns, {name: _spelling_sql(session, scan, name, kind)})


def _as_number(
    session: DuckDBSession, scan: ScannedTable, columns: Sequence[str], name: str, kind: Kind
) -> ScannedTable:
    if kind in NUMBERS:
        return scan
    if kind in ("boolean", "null"):
        return computed(session, scan, columns, {name: f"CAST({stored(session, name)} AS BIGINT)"})
    # Text is read as the cells of a text file are.
    text = f"CAST({stored(session, name)} AS VARCHAR)"
    cells = session.render(
        "data/computed", table=scan.table, expressions={"file": "0", "text_0": text}
    )
    [column] = with_traits(session, f"(\n{cells}\n)", [CellColumn(name, 0)])
    if (type_ := column.type([POINT])) in ("VARCHAR", "BOOLEAN"):
        # The cast takes a few spellings, such as 1_0, that are no numbers here.
        _require_converted(session, scan, name, f"TRY_CAST({text} AS DOUBLE)", "a number")
        _require_converted(session, scan, name, "NULL", "a number")
    number = value_sql(column, type_, [POINT]).replace("text_0", text)
    return computed(session, scan, columns, {name: number})


def _as_date(
    session: DuckDBSession, scan: ScannedTable, columns: Sequence[str], name: str, kind: Kind
) -> ScannedTable:
    text = f"trim({_spelling_sql(session, scan, name, kind)})"
    # The year must come first and in full: the cast would read 01/02/03 as a day in the year 1.
    date = (
        f"CASE WHEN regexp_full_match({text}, '[0-9]{{8}}') "
        f"THEN CAST(try_strptime({text}, '%Y%m%d') AS DATE) "
        f"WHEN regexp_matches({text}, '^[0-9]{{4}}[-/]') THEN TRY_CAST({text} AS DATE) END"
    )
    _require_converted(session, scan, name, date, "a date like 2030-12-31 or 20301231")
    return computed(session, scan, columns, {name: date})


def _require_converted(
    session: Session, scan: ScannedTable, name: str, sql: str, wanted: str
) -> None:
    """Raise if the conversion `sql` gives NULL for a value other than a word for missing."""
    found = session.records(
        "data/unconverted",
        table=scan.table,
        value=stored(session, name),
        converted=sql,
        missing=FORMS["missing"],
        limit=SHOWN,
    )
    if found:
        raise DataError(
            "By " + argument("types") + f", each value of {name} is {wanted}, but it has "
            f"{listing([shown(row['value']) for row in found])}. "
            "If that means missing, list it in " + argument("missing", of="Source") + "."
        )
