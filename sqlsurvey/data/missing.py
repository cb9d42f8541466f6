"""Apply `Source(missing=...)`: find each column's missing-value codes, and turn them into NULL."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal, InvalidOperation

from sqlsurvey.basics.matching import shown, spelling
from sqlsurvey.data.options import Codes, Source
from sqlsurvey.data.relation import Relation, ScannedTable, Wrapper, by_column, names_column
from sqlsurvey.engines.base import NUMBERS, Kind, Session
from sqlsurvey.engines.templates import quote
from sqlsurvey.errors import listing

_NUMERAL = "^ *[+-]?[0-9]{1,15}([.][0-9]*)? *$"
"""Text that is compared with numeric codes. Longer ids, and codes such as `1E2`, are not."""


class WithMissing(Wrapper):
    """Wraps a relation whose columns are already typed, and makes the user's codes NULL."""

    def __init__(self, relation: Relation, options: Source) -> None:
        names = relation.columns
        require_known(options, names, relation.name)
        self._codes = {name: codes_in(options, name, names) for name in names}
        if isinstance(options.missing, Mapping):
            told = [f"{_listed(codes)} in {name}" for name, codes in self._codes.items() if codes]
        else:
            told = [_listed(options.missing or ())]
        super().__init__(relation, f"missing: {listing(told, separator='; ')}")

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        scan = self._relation.scan(session, columns, keys)
        coded = [name for name in columns if self._codes.get(name)]
        if not coded:
            return scan
        is_code = {}
        for name, kind in session.schema("data/rows", table=scan.table, columns=coded).items():
            if tests := _code_tests(session, stored(session, name), kind, self._codes[name]):
                is_code[name] = " OR ".join(tests)
        # The columns that hold a value's label or spelling become NULL along with it.
        owners = {name: name for name in columns} | scan.companions
        kept = {
            name: f"CASE WHEN NOT ({is_code[owner]}) THEN {stored(session, name)} END"
            for name, owner in owners.items()
            if owner in is_code
        }
        return computed(session, scan, columns, kept)


def _code_tests(session: Session, value: str, kind: Kind, codes: Codes) -> list[str]:
    """SQL conditions, of which one is true if `value` is a missing-value code."""
    macros, tests = session.macros, []
    tries: list[tuple[str, Kind, Codes]] = [(value, kind, codes)]
    if kind == "text":
        # As in a text file, the number -9 also matches '-09' and '-9.0'.
        text = macros.as_text(value)
        number = (
            f"CASE WHEN {macros.matches(text, _NUMERAL)} THEN {macros.text_as_double(text)} END"
        )
        tries.append((number, "float", [code for code in codes if not isinstance(code, str)]))
    for sought, its_kind, its_codes in tries:
        if texts := comparable(its_codes, its_kind):
            placeholder = session.bind("codes", texts)
            tests.append(f"{position_sql(session, sought, its_kind, placeholder)} IS NOT NULL")
            if session.is_local:
                session.log.append(f"-- {placeholder} stands for the codes {texts!r}.")
    return tests


def stored(session: Session, name: str) -> str:
    """SQL for a column of the input table, for use in the expressions given to `computed`."""
    return f"coded.{quote(name, session.dialect)}"


def computed(
    session: Session, scan: ScannedTable, columns: Sequence[str], expressions: Mapping[str, str]
) -> ScannedTable:
    """A scan of `columns`, in which `expressions` replace or add the columns of their names."""
    copied = {name: stored(session, name) for name in (*columns, *scan.companions)}
    sql = session.render("data/computed", table=scan.table, expressions={**copied, **expressions})
    return replace(
        scan,
        table=f"(\n{sql}\n)",
        complete={*scan.complete} - expressions.keys(),
        positive={*scan.positive} - expressions.keys(),
        kinds={name: kind for name, kind in scan.kinds.items() if name not in expressions},
    )


def text_sql(session: Session, value: str, kind: Kind) -> str:
    """SQL for a value as text, in which a whole number has no decimal point."""
    macros = session.macros
    if kind != "float":
        return str(macros.as_text(value))
    return f"regexp_replace({macros.as_text(macros.without_nan(value))}, '[.]0$', '')"


def codes_in(options: Source, name: str, names: Collection[str]) -> Codes:
    """The missing-value codes for the column `name`. `names` are all the source's columns."""
    if not isinstance(options.missing, Mapping):
        return options.missing or ()
    return [
        code
        for key, codes in options.missing.items()
        if names_column(key, name, names)
        for code in codes
    ]


def require_known(options: Source, names: Sequence[str], source: str) -> None:
    """Raise if `missing` names an unknown column, since a typo would leave codes in the data."""
    if isinstance(options.missing, Mapping):
        by_column("missing", options.missing, names, source)


def position_sql(session: Session, value: str, kind: Kind, codes: str) -> str:
    """SQL for a value's position in the bound list `codes`, which is NULL if it is not there."""
    place_of, text = session.macros.place_of, session.macros.as_text(value)
    if kind in NUMBERS:
        return str(place_of(value, kind, codes))
    return f"coalesce({place_of(text, 'text', codes)}, {place_of(f'trim({text})', 'text', codes)})"


def _listed(codes: Codes) -> str:
    return listing([shown(code) for code in codes])


def comparable(codes: Codes, kind: Kind) -> list[str]:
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
