"""Apply `Source(missing=...)`: find each column's missing-value codes, and turn them into NULL."""

import math
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal, InvalidOperation

from sqlsurvey.basics.matching import shown, spelling
from sqlsurvey.engines.base import NUMBERS, Kind, Session
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.errors import QueryError, listing, suggestion
from sqlsurvey.sources.base import DesignNames, Relation, Scan
from sqlsurvey.sources.options import Codes, Source
from sqlsurvey.sql.templates import quote


class WithMissing(Relation):
    """Wraps a relation whose columns are already typed, and makes the user's codes NULL."""

    def __init__(self, relation: Relation, options: Source) -> None:
        self.name, self.columns, self.paths = relation.name, relation.columns, relation.paths
        self._relation = relation
        require_known(options, self.columns, self.name)
        self._codes = {name: codes_in(options, name, self.columns) for name in self.columns}
        if isinstance(options.missing, Mapping):
            told = [f"{_listed(codes)} in {name}" for name, codes in self._codes.items() if codes]
        else:
            told = [_listed(options.missing or ())]
        self.reading = (*relation.reading, f"missing: {listing(told, separator='; ')}")

    @property
    def documentation(self) -> Mapping[str, tuple[str, Mapping[float | str, str]]]:
        return self._relation.documentation

    def dropped_rows(self, session: Session, design: DesignNames) -> int:
        return self._relation.dropped_rows(session, design)

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> Scan:
        assert isinstance(session, DuckDBSession)
        scan = self._relation.scan(session, columns, keys)
        coded = [name for name in columns if self._codes.get(name)]
        if not coded:
            return scan
        is_code = {}
        for name, kind in session.schema("sources/rows", table=scan.table, columns=coded).items():
            if codes := _comparable(self._codes[name], kind):
                placeholder = session.bind("codes", codes)
                is_code[name] = _is_code_sql(name, kind, placeholder)
                session.log.append(f"-- {placeholder} stands for the codes {codes!r}.")
        # The columns that hold a value's label or spelling become NULL along with it.
        owners = {name: name for name in columns}
        for companions in (scan.ids, scan.labels):
            owners |= {companions[name]: name for name in columns if name in companions}
        tests = {name: is_code.get(owner) for name, owner in owners.items()}
        sql = session.render("sources/without_codes", table=scan.table, tests=tests)
        return Scan(f"(\n{sql}\n)", scan.ids, scan.labels)


def codes_in(options: Source, name: str, names: Sequence[str]) -> Codes:
    """The missing-value codes for the column `name`. `names` are all the source's columns."""
    if not isinstance(options.missing, Mapping):
        return options.missing or ()
    return [
        code
        for key, codes in options.missing.items()
        if key == name or (key.lower() == name.lower() and key not in names)
        for code in codes
    ]


def require_known(options: Source, names: Sequence[str], source: str) -> None:
    """Raise if `missing` names an unknown column, since a typo would leave codes in the data."""
    for key in options.missing if isinstance(options.missing, Mapping) else ():
        alike = [name for name in names if name.lower() == key.lower()]
        if key not in names and len(alike) != 1:
            hint = suggestion(key, names) or f" Its columns are {listing(names)}."
            raise QueryError(f"missing names {key!r}, which is not a column of {source}.{hint}")


def _is_code_sql(name: str, kind: Kind, codes: str) -> str:
    """An SQL condition that the column `name` holds one of the codes in the bound list `codes`."""
    column = f"coded.{quote(name)}"
    if kind == "integer":
        return f"list_contains(CAST({codes} AS HUGEINT[]), {column})"
    if kind in NUMBERS:
        # As a 32-bit float, 99.9 is not the double 99.9.
        return (
            f"list_contains(CASE WHEN typeof({column}) = 'FLOAT' THEN TRY_CAST({codes} AS FLOAT[]) "
            f"ELSE CAST({codes} AS DOUBLE[]) END, CAST({column} AS DOUBLE))"
        )
    text = f"CAST({column} AS VARCHAR)"
    return f"list_contains({codes}, trim({text})) OR list_contains({codes}, {text})"


def _listed(codes: Codes) -> str:
    return listing([shown(code) for code in codes])


def _comparable(codes: Codes, kind: Kind) -> list[str]:
    """The codes that a column of this kind could hold, as text that casts to its type."""
    texts = [spelling(code) for code in codes]
    if kind not in NUMBERS:
        return texts
    numbers = []
    for text in texts:
        try:
            number = Decimal(text)
        except InvalidOperation:
            continue
        if number.is_nan():
            continue
        if kind != "integer":
            numbers.append(repr(float(number)))
        elif math.fabs(number) < 1e38 and number == int(number):
            numbers.append(str(int(number)))
    return numbers
