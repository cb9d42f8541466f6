"""Turn the user's columns and expressions into checked, typed SQL on one scan of the source."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from sqlsurvey.basics.matching import shown
from sqlsurvey.engines.base import NUMBERS, Kind, Session
from sqlsurvey.errors import SHOWN, DataError, QueryError, counted, listing
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.derived import needed_by
from sqlsurvey.rows.names import ColumnNames, Input
from sqlsurvey.sources.base import Relation
from sqlsurvey.sql.templates import dialect_macros, quote

NUMERIC = (*NUMBERS, "boolean", "null")
"""The kinds of column that can be summed."""


class Reader:
    """All the columns of one call. They are named in advance, so that a file is parsed once."""

    def __init__(
        self,
        session: Session,
        relation: Relation,
        columns: Iterable[Column],
        keys: Sequence[Column],
        definitions: Mapping[str, Input] = {},
    ) -> None:
        """`keys` are the columns that serve as ids or categories, and `columns` the others."""
        self.session = session
        self._definitions = dict(definitions)
        self._conditions: set[Column] = set()
        """The filters that have been checked, which takes a scan for a numeric one."""
        names = ColumnNames(session, relation.name, (*relation.columns, *definitions))
        self._inputs = {
            column: self._original(names.resolve(column))
            for column in dict.fromkeys([*keys, *columns])
        }
        used = self._stored_columns(list(self._inputs.values()))
        bare = [self.value(key).sources[0] for key in keys if self._is_stored(self.value(key))]
        with session.reading():
            self._scan = scan = relation.scan(session, used, bare)
        used += [extra[name] for extra in (scan.ids, scan.labels) for name in used if name in extra]
        self._kinds = dict(scan.kinds)
        if untyped := [name for name in dict.fromkeys(used) if name not in scan.kinds]:
            self._kinds |= session.schema("sources/rows", table=scan.table, columns=untyped)
        self._find_types()

    def value(self, column: Column) -> Input:
        """The column in its own type."""
        return self._inputs[column]

    def identifier(self, column: Column) -> Input:
        """The column as a design id, for which `1.1` and `1.10` differ."""
        return self._companion(column, self._scan.ids) or self.value(column)

    def label(self, column: Column) -> Input | None:
        """What to show in place of the column's value, if anything."""
        return self._companion(column, self._scan.labels)

    def number(self, column: Column, keep_nan: bool = False) -> Input:
        """The column as a double. Only a bare column can keep its NaN."""
        given = self.value(column)
        if given.kind == "text":
            self._refuse_text(column.name, given, surely=True)
        elif given.kind not in NUMERIC:
            raise DataError(
                f"{column.name} is not a number. Give an expression that turns it into one."
            )
        return replace(given, cast="DOUBLE", keeps_nan=keep_nan and self._is_stored(given))

    def is_complete(self, column: Column, keep_nan: bool) -> bool:
        """True if the source's metadata shows that the column is never read as missing."""
        given = self.value(column)
        known = not given.computed and all(name in self._scan.complete for name in given.sources)
        return known and (keep_nan or given.kind != "float")

    def is_positive(self, column: Column, keep_nan: bool) -> bool:
        """True if the column is complete, and the metadata shows that it is always above 0."""
        positive = all(name in self._scan.positive for name in self.value(column).sources)
        return positive and self.is_complete(column, keep_nan)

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
        self,
        inputs: Mapping[str, Input],
        where: Sequence[Input] = (),
        roles: Mapping[str, str] = {},
        numbered: bool = False,
    ) -> dict[str, str]:
        """The first steps of a query, which alone hold the user's names and expressions.

        Args:
            inputs: What to read, by its alias in the last of these steps.
            where: The conditions of the subpopulation, which become the column `kept`.
            roles: How `where` bears on an alias. See `Rows.add`.
            numbered: Whether to add `position`, which rises in the source's order.
        """
        render, dialect = self.session.render, self.session.dialect
        every = [*inputs.values(), *where]
        cleaned = self._stored_columns([given for given in every if not given.keeps_nan])
        without_nan = {name for name in cleaned if self._kinds[name] == "float"}
        stored = {quote(name, dialect): name in without_nan for name in self._stored_columns(every)}
        steps = {"source_rows": render("rows/source", table=self._scan.table, columns=stored)}

        kept = " AND ".join(self._sql(condition) for condition in where)
        for_filter = needed_by(where, self._definitions)
        for name in dict.fromkeys([*for_filter, *needed_by(every, self._definitions)]):
            sql = self._in_role("value", self._definitions[name], kept * (name not in for_filter))
            steps[f"derived_{len(steps)}"] = render(
                "rows/derived", previous=[*steps][-1], name=name, value=sql
            )

        columns = {"position": dialect_macros(dialect).row_position()} if numbered else {}
        if kept:
            columns["kept"] = f"coalesce({kept}, FALSE)"
        for alias, given in inputs.items():
            # Another use took this column's NaN out, but this one counts on seeing it in a sum.
            if given.keeps_nan and given.sources[0] in without_nan & {*self._scan.complete}:
                given = replace(given, sql=f"coalesce({given.sql}, CAST('NaN' AS DOUBLE))")
            columns[alias] = self._in_role(roles.get(alias, ""), given, kept)
        return steps | {"inputs": render("rows/inputs", previous=[*steps][-1], columns=columns)}

    def _sql(self, given: Input) -> str:
        sql = given.sql
        if given.computed and given.kind == "float":
            sql = f"CASE WHEN NOT isnan({sql}) THEN {sql} END"
        if given.cast:
            sql = f"CAST({sql} AS {given.cast})"
        if given.cast == "DOUBLE" and given.unpacked:
            sql = dialect_macros(self.session.dialect).unpacked(sql)
        return sql

    def _in_role(self, role: str, given: Input, kept: str) -> str:
        sql = self._sql(given)
        if kept and role == "key":
            return f"CASE WHEN {kept} THEN {sql} END"
        if kept and role == "value" and given.computed:
            attempt = dialect_macros(self.session.dialect).attempt(sql)
            return f"CASE WHEN {kept} THEN {sql} ELSE {attempt} END"
        return sql

    def _original(self, given: Input) -> Input:
        """See through a derived column that only renames another, so that labels carry over."""
        while not given.computed and given.sources and given.sources[0] in self._definitions:
            if (definition := self._definitions[given.sources[0]]).computed:
                break
            given = definition
        return given

    def _is_stored(self, given: Input) -> bool:
        """True for a bare column of the source itself."""
        bare = not given.computed and bool(given.sources)
        return bare and given.sources[0] not in self._definitions

    def _stored_columns(self, inputs: Sequence[Input]) -> list[str]:
        """The source's own columns that some inputs read, directly or through derived columns."""
        derived = [self._definitions[name] for name in needed_by(inputs, self._definitions)]
        names = dict.fromkeys(name for given in (*inputs, *derived) for name in given.sources)
        return [name for name in names if name not in self._definitions]

    def _companion(self, column: Column, companions: Mapping[str, str]) -> Input | None:
        """The further column that the source keeps beside a bare column, such as its labels."""
        given = self.value(column)
        if not self._is_stored(given) or given.sources[0] not in companions:
            return None
        name = companions[given.sources[0]]
        return Input(quote(name, self.session.dialect), (name,), kind=self._kinds[name])

    def _find_types(self) -> None:
        for name in needed_by(self._inputs.values(), self._definitions):
            [self._kinds[name]] = self._kinds_of([(name, self._definitions[name])])
            self._definitions[name] = replace(self._definitions[name], kind=self._kinds[name])
        computed = {column: given for column, given in self._inputs.items() if given.computed}
        found = self._kinds_of([(column.name, given) for column, given in computed.items()])
        kinds = dict(zip(computed, found, strict=True))
        for column, given in self._inputs.items():
            if given.computed or given.sources:
                kind = kinds[column] if given.computed else self._kinds[given.sources[0]]
                self._inputs[column] = replace(given, kind=kind)

    def _kinds_of(self, named: Sequence[tuple[str, Input]]) -> list[Kind]:
        """Ask the engine for some expressions' types. If it refuses, name the one at fault."""
        if not named:
            return []
        inputs = {f"value_{n}": replace(given, kind="other") for n, (_, given) in enumerate(named)}
        try:
            return list(self.session.schema("rows/all", steps=self.steps(inputs)).values())
        except QueryError as error:
            if len(named) == 1:
                raise self._explained(*named[0], error) from None
            for one in named:
                self._kinds_of([one])
            raise

    def _explained(self, title: str, given: Input, error: QueryError) -> QueryError:
        reason = re.sub(r"^\w+ Error: ", "", str(error).split("\n")[0])
        for name in given.sources:
            if self._kinds[name] == "text" and "VARCHAR" in reason:
                text = Input(quote(name, self.session.dialect), (name,), kind="text")
                self._refuse_text(name, text, surely=False)
        if "BOOLEAN" in reason:
            reason += " To compute with a condition, write CAST(condition AS INTEGER)."
        return QueryError(f"{title[:200]!r} can't be computed: {reason}")

    def _is_condition(self, given: Input) -> bool:
        if given.kind in ("boolean", "null"):
            return True
        return given.kind in NUMERIC and not self._examples(
            "rows/not_binary", given, value="value", conditions=()
        )

    def _examples(self, template: str, given: Input, **context: object) -> list[dict[str, object]]:
        steps = self.steps({"value": given})
        return list(self.session.fetch(template, steps=steps, limit=SHOWN, **context).to_pylist())

    def _refuse_text(self, name: str, given: Input, surely: bool) -> None:
        """Refuse text where a number is needed, and quote it.

        Unless a number is `surely` needed, a column that holds no numbers at all is let pass.
        """
        found = self._examples("rows/not_numbers", given)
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
