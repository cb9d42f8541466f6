"""Turn the user's columns and expressions into checked, typed SQL on one scan of the source."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

from sqlsurvey.basics.matching import shown
from sqlsurvey.engines.base import NUMBERS, Kind, Session
from sqlsurvey.errors import SHOWN, DataError, QueryError, counted, listing, suggestion
from sqlsurvey.rows.columns import Column
from sqlsurvey.sources.base import Relation
from sqlsurvey.sql.expressions import ParseError
from sqlsurvey.sql.templates import number, quote

NUMERIC = (*NUMBERS, "boolean", "null")


@dataclass(frozen=True)
class Input:
    """One column of the `inputs` step."""

    sql: str
    sources: tuple[str, ...] = ()
    """The source's columns that it reads."""
    computed: bool = False
    """Whether it is a user's expression, which could fail or give NaN."""
    kind: Kind = "float"
    cast: str | None = None
    trusted: bool = False
    """Whether NaN is let through, to show in a sum. Keeping it out slows a scan by a fifth."""
    unpacked: bool = True
    """Whether a number is copied out of its file's coding first, which pays if it is used often."""


def find_column(text: str, names: Sequence[str]) -> str | None:
    """The column that `text` names. Letter case counts only where it has to."""
    if text in names:
        return text
    found = [name for name in names if name.lower() == text.lower()]
    if len(found) > 1:
        raise QueryError(f"{text!r} could be {' or '.join(map(repr, found))}. Match its case.")
    return found[0] if found else None


class Reader:
    """All the columns of one call."""

    def __init__(
        self,
        session: Session,
        relation: Relation,
        columns: Iterable[Column],
        keys: Sequence[Column],
    ) -> None:
        """`keys` are the columns that serve as ids or categories, and `columns` the others."""
        self.session = session
        self._relation = relation
        self._conditions: set[Column] = set()
        """Those already checked, which for a number takes a scan."""
        self._inputs = {
            column: self._resolve(column) for column in dict.fromkeys([*keys, *columns])
        }
        used = list(dict.fromkeys(name for i in self._inputs.values() for name in i.sources))
        bare = [name for c in keys if not self.value(c).computed for name in self.value(c).sources]
        self._scan = scan = relation.scan(session, used, bare)
        used += [extra[name] for extra in (scan.ids, scan.labels) for name in used if name in extra]
        self._kinds = dict(scan.kinds)
        if untyped := [name for name in dict.fromkeys(used) if name not in scan.kinds]:
            self._kinds |= session.schema("sources/rows", table=scan.table, columns=untyped)
        self._type_inputs()

    def value(self, column: Column) -> Input:
        """The column in its own type."""
        return self._inputs[column]

    def identifier(self, column: Column) -> Input:
        """The column as a design id, for which `1.1` and `1.10` differ."""
        return self._beside(column, self._scan.ids) or self.value(column)

    def label(self, column: Column) -> Input | None:
        """What to show in place of the column's value, if anything."""
        return self._beside(column, self._scan.labels)

    def number(self, column: Column, trusted: bool = False) -> Input:
        """The column as a double."""
        given = self.value(column)
        if given.kind == "text":
            self._refuse_text(column.name, given, surely=True)
        elif given.kind not in NUMERIC:
            raise DataError(
                f"{column.name} is not a number. Give an expression that turns it into one."
            )
        return replace(given, cast="DOUBLE", trusted=trusted and not given.computed)

    def is_complete(self, column: Column, trusted: bool) -> bool:
        """Whether the column is known never to be missing, unless by a NaN that is let through."""
        given = self.value(column)
        known = not given.computed and all(name in self._scan.complete for name in given.sources)
        return known and (trusted or given.kind != "float")

    def is_positive(self, column: Column, trusted: bool) -> bool:
        """Whether it is complete, and known to be above 0."""
        positive = all(name in self._scan.positive for name in self.value(column).sources)
        return positive and self.is_complete(column, trusted)

    def condition(self, column: Column) -> Input:
        """The column as a boolean. Numbers will do if they are all 0 or 1."""
        given = self.value(column)
        if column not in self._conditions and not self._is_condition(given):
            raise QueryError(
                f"A filter takes a condition, but {column.name} is not true or false. "
                "Compare it with something."
            )
        self._conditions.add(column)
        return replace(given, cast="BOOLEAN")

    def steps(
        self, inputs: Mapping[str, Input], where: Sequence[Input] = (), numbered: bool = False
    ) -> dict[str, str]:
        """The first two steps of a query, which alone hold the user's names and expressions."""
        every = (*inputs.values(), *where)
        names = dict.fromkeys(name for given in every for name in given.sources)
        wary = {name for given in every if not given.trusted for name in given.sources}
        guarded = {name for name in wary if self._kinds[name] == "float"}
        return {
            "source_rows": self.session.render(
                "rows/source", table=self._scan.table, names=names, guarded=guarded
            ),
            "inputs": self.session.render(
                "rows/inputs",
                inputs=inputs,
                where=where,
                numbered=numbered,
                was_nan=guarded.intersection(self._scan.complete),
            ),
        }

    def _beside(self, column: Column, further: Mapping[str, str]) -> Input | None:
        given = self.value(column)
        if given.computed or not given.sources or given.sources[0] not in further:
            return None
        name = further[given.sources[0]]
        return Input(quote(name, self.session.dialect), (name,), kind=self._kinds[name])

    def _resolve(self, column: Column) -> Input:
        text, names = column.text, self._relation.columns
        if not isinstance(text, str):
            return Input(number(text))
        if (name := find_column(text, names)) is not None:
            return Input(quote(name, self.session.dialect), (name,))
        try:
            sql, references = self.session.expression(text)
        except ParseError as error:
            raise QueryError(
                f"{text[:200]!r} is not a column of {self._relation.name}, nor an SQL expression: "
                f"{error}.{suggestion(text, names) or self._quoting_hint(text)}"
            ) from None
        sources = []
        for parts in references:
            if (name := find_column(parts[0], names)) is None or find_column(
                ".".join(parts), names
            ) not in (None, name):
                self._refuse_unknown(".".join(parts), text)
            sources.append(name)
        return Input(sql, tuple(dict.fromkeys(sources)), computed=True)

    def _quoting_hint(self, text: str) -> str:
        for name in self._relation.columns:
            bare = rf"(?<![\w\"`]){re.escape(name)}(?![\w\"`])"
            if not name.isidentifier() and re.search(bare, text, re.IGNORECASE):
                return f" In an expression, write {name} as {quote(name, self.session.dialect)}."
        return ""

    def _refuse_unknown(self, name: str, text: str) -> NoReturn:
        names = self._relation.columns
        if name in names or (hint := suggestion(name, names)) == "":
            hint = self._quoting_hint(text) or f" Its columns are {listing(names)}."
        if f'"{name}"' in text and not self._quoting_hint(text):
            hint += " Text takes single quotes."
        place = "" if name == text else f", in {text[:200]!r},"
        raise QueryError(f"{name!r}{place} is not a column of {self._relation.name}.{hint}")

    def _type_inputs(self) -> None:
        computed = [column for column, given in self._inputs.items() if given.computed]
        try:
            kinds = dict(zip(computed, self._computed_kinds(computed), strict=True))
        except QueryError:
            for column in computed:
                self._explain(column)
            raise
        for column, given in self._inputs.items():
            if given.computed or given.sources:
                kind = kinds[column] if given.computed else self._kinds[given.sources[0]]
                self._inputs[column] = replace(given, kind=kind)

    def _computed_kinds(self, columns: Sequence[Column]) -> list[Kind]:
        if not columns:
            return []
        inputs = {
            f"value_{n}": replace(self.value(column), kind="other")
            for n, column in enumerate(columns, 1)
        }
        return list(self.session.schema("rows/all", steps=self.steps(inputs)).values())

    def _explain(self, column: Column) -> None:
        """Raise what is wrong with one expression, if anything is."""
        try:
            self._computed_kinds([column])
        except QueryError as error:
            reason = re.sub(r"^\w+ Error: ", "", str(error).split("\n")[0])
            for name in self.value(column).sources:
                if self._kinds[name] == "text" and "VARCHAR" in reason:
                    text = Input(quote(name, self.session.dialect), (name,), kind="text")
                    self._refuse_text(name, text, surely=False)
            if "BOOLEAN" in reason:
                reason += " To compute with a condition, write CAST(condition AS INTEGER)."
            raise QueryError(f"{column.name[:200]!r} can't be computed: {reason}") from None

    def _is_condition(self, given: Input) -> bool:
        if given.kind in ("boolean", "null"):
            return True
        return given.kind in NUMERIC and not self._values(
            "rows/not_binary", given, value="value", where=(), weight=None
        )

    def _values(self, template: str, given: Input, **context: object) -> list[dict[str, object]]:
        steps = self.steps({"value": given})
        return list(self.session.fetch(template, steps=steps, limit=SHOWN, **context).to_pylist())

    def _refuse_text(self, name: str, given: Input, surely: bool) -> None:
        """Quote the text in a column that is needed as a number, or `surely=False` may be."""
        found = self._values("rows/not_numbers", given)
        words = [row for row in found if not row["is_number"]]
        if not found or not (surely or found[0]["numbers"]):
            return
        if not words:
            raise DataError(
                f"{name} is stored as text, such as {shown(found[0]['value'])}, where a number is "
                f"needed. Use the expression CAST({given.sql} AS DOUBLE)."
            )
        offenders = counted(int(str(found[0]["others"])), "row")
        raise DataError(
            f"{name} has text where a number is needed, in {offenders}: "
            f"{listing([shown(row['value']) for row in words])}. If it means missing, list it in "
            "Source(missing=...). For a share of rows, give a condition or use proportion."
        )
