"""Turn the user's columns and expressions into checked, typed SQL on one scan of the source."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from sqlsurvey.basics.matching import positions, python_values, shown, spelling
from sqlsurvey.data.relation import Relation
from sqlsurvey.data.rows.columns import Column, ImputedColumn
from sqlsurvey.data.rows.derived import needed_by
from sqlsurvey.data.rows.meanings import Meanings
from sqlsurvey.data.rows.names import ColumnNames, Input
from sqlsurvey.data.rows.origins import Expressions
from sqlsurvey.engines.base import NUMBERS, Kind, Session
from sqlsurvey.engines.templates import quote
from sqlsurvey.errors import SHOWN, DataError, QueryError, SurveyError, argument, counted, listing

NUMERIC = (*NUMBERS, "boolean", "null")
"""The kinds of column that can be summed."""
TEXT: Kind = "text"
_MOSTLY_NUMBERS = 0.95
_FEW_CODES = 5
"""Text is refused as a category if `_MOSTLY_NUMBERS` of its values are numbers, and there are more
than `_FEW_CODES` distinct numbers.
"""


class Reader:
    """Resolves and types all the columns of one call together, so that a file is parsed once."""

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
        known = (*relation.columns, *definitions)
        names = ColumnNames(session, relation.name, known, relation.repeated)
        self._inputs = {
            column: self._original(
                names.resolve(
                    Column(column.member) if isinstance(column, ImputedColumn) else column
                )
            )
            for column in dict.fromkeys([*keys, *columns])
        }
        used = self._stored_columns(list(self._inputs.values()))
        bare = [self.value(key).sources[0] for key in keys if self._is_stored(self.value(key))]
        traced = Expressions(definitions)
        bare += traced.keys(self._expressions())
        derived = (one for one in map(self.value, keys) if not self._is_stored(one))
        bare += [name for one in derived if one.sources for name in traced.handed_on(one)]
        with session.reading():
            self._scan = scan = relation.scan(session, used, list(dict.fromkeys(bare)))
        self.version = scan.version
        self._kinds = dict.fromkeys(scan.spellings.values(), TEXT) | dict(scan.kinds)
        self._orders = dict(scan.orders)
        used += [companion for companion, name in scan.companions.items() if name in used]
        if untyped := [name for name in used if name not in self._kinds]:
            kinds, orders = session.schema_and_orders(
                "data/rows", table=scan.table, columns=untyped
            )
            self._kinds |= kinds
            self._orders |= orders
        self._meanings = Meanings(session, scan, self._kinds, self._orders, definitions)
        session.explainers.append(self._explained_value)
        arithmetic = [e for e in self._expressions() if e.computed and re.search("[-+*]", e.sql)]
        integers = (n for n in self._stored_columns(arithmetic) if self._kinds[n] == "integer")
        self._widened = dict.fromkeys(integers, "BIGINT")
        """The least type of each column in arithmetic, so that a byte's square can't overflow."""
        self._input_orders: dict[Column, Sequence[Any] | None] = {}
        self._find_types()

    def value(self, column: Column) -> Input:
        """The column in its own type."""
        return self._inputs[column]

    def identifier(self, column: Column) -> Input:
        """The column as a design id, for which `1.1` and `1.10` differ."""
        return self._companion(column, self._scan.ids) or self.value(column)

    def label(self, column: Column) -> Input | None:
        """The text to show in place of the column's value: a value label or a spelling. Or None."""
        given = self.value(column)
        if not self._is_stored(given) and (codebook := self.codebook(column)):
            return self._meanings.labelled(given, codebook)
        return self._companion(column, self._scan.labels)

    def has_value_labels(self, column: Column) -> bool:
        """True if `label` gives value labels, and not just a spelling such as `06`."""
        return bool(self.codebook(column))

    def is_labelled_quantity(self, column: Column) -> bool:
        """True for a number most of whose values have no label, such as an age with a top code.

        A label that only repeats its code, as IPUMS gives to most ages, does not count. For a
        labelled number, this scans the distinct values of the whole source.
        """
        given, codebook = self.value(column), self.codebook(column)
        if not codebook or given.kind not in NUMBERS or self.is_ordered(column):
            return False
        codes = [c for c, label in codebook.items() if positions([label], [spelling(c)]) != [0]]
        steps = self.steps({"value": given})
        found = self.session.fetch("data/rows/values", steps=steps, limit=2 * len(codes) + 1)
        places = positions(python_values(found["value"]), codes)
        return 2 * places.count(-1) > len(places)

    def codebook(self, column: Column) -> Mapping[Any, str]:
        """A column's value labels. An expression has those of the columns that it copies."""
        given = self.value(column)
        if self._is_stored(given):
            return self._scan.codebooks.get(given.sources[0], {})
        return self._meanings.codebook(given)

    def require_categories(self, columns: Iterable[Column]) -> None:
        """Refuse any of `columns` that would become a category only through a few bad cells."""
        texts = {f"text_{n}": c for n, c in enumerate(columns) if self._is_unstated_text(c)}
        if not texts:
            return
        steps = self.steps({alias: self.value(column) for alias, column in texts.items()})
        [counts] = self.session.records("data/rows/numerals", steps=steps, aliases=texts)
        for column in (texts[alias] for alias in texts if (counts[alias] or 0) > _FEW_CODES):
            found = self._examples("data/rows/not_numbers", self.value(column))
            different, numerals, answers = (
                found[0][k] for k in ("different", "numerals", "answers")
            )
            if different > _FEW_CODES and numerals >= _MOSTLY_NUMBERS * answers:
                raise DataError(
                    _text_for_number(column.name, self.value(column), found)
                    + f" If it is a category, write C({column.text})."
                )

    def order(self, column: Column) -> Sequence[Any] | None:
        """The column's categories from least to greatest, if it declares an order for them."""
        return self._input_orders.get(column)

    def is_ordered(self, column: Column) -> bool:
        """True for an ordered category: of pandas or Arrow, a Polars `Enum` or a DuckDB ENUM."""
        return self.order(column) is not None

    def sortable(self, column: Column) -> Input:
        """The input to sort by: an ordered category's rank, or else the column's value."""
        given, levels = self.value(column), self.order(column)
        return self._meanings.ranked(given, levels) if levels else given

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
            inputs: The columns and expressions to read, by their aliases in the last step.
            where: The conditions of the subpopulation, which become the column `kept`.
            roles: Each alias's role, which says how `where` affects it. See `Rows.add`.
            numbered: Whether to add `position`, which rises in the source's order.
        """
        render, dialect, macros = self.session.render, self.session.dialect, self.session.macros
        every = [*inputs.values(), *where]
        cleaned = self._stored_columns([given for given in every if not given.keeps_nan])
        without_nan = {name for name in cleaned if self._kinds[name] in macros.kinds_with_nan}
        stored = {quote(name, dialect): name in without_nan for name in self._stored_columns(every)}
        widened = {quote(name, dialect): type_ for name, type_ in self._widened.items()}
        source = render("data/rows/source", table=self._scan.table, columns=stored, widened=widened)
        steps = {"source_rows": source}

        kept = " AND ".join(self.sql(condition) for condition in where)
        for_filter = needed_by(where, self._definitions)
        for name in dict.fromkeys([*for_filter, *needed_by(every, self._definitions)]):
            sql = self._in_role("value", self._definitions[name], kept * (name not in for_filter))
            steps[f"derived_{len(steps)}"] = render(
                "data/rows/derived", previous=[*steps][-1], name=name, value=sql
            )

        columns = {"position": macros.row_position()} if numbered else {}
        if kept:
            columns["kept"] = f"coalesce({kept}, FALSE)"
        for alias, given in inputs.items():
            # Another input made this column's NaN NULL. This input needs NaN to show in a sum.
            if given.keeps_nan and given.sources[0] in without_nan & {*self._scan.complete}:
                given = replace(given, sql=f"coalesce({given.sql}, CAST('NaN' AS DOUBLE))")
            columns[alias] = self._in_role(roles.get(alias, ""), given, kept)
        return steps | {
            "inputs": render("data/rows/inputs", previous=[*steps][-1], columns=columns)
        }

    def sql(self, given: Input) -> str:
        """An input as the engine takes it, with NaN made missing."""
        macros = self.session.macros
        sql = given.sql if given.is_native else self.session.native(given.sql, given.sources)
        if given.computed and given.kind in macros.kinds_with_nan:
            sql = macros.without_nan(sql)
        elif given.computed and given.kind == "text":
            sql = macros.by_code_point(sql)
        if given.cast == "BOOLEAN" and given.kind != "boolean":
            sql = macros.as_condition(sql)
        elif given.cast == "DOUBLE":
            is_condition = given.kind == "boolean"
            sql = (
                macros.condition_as_double(sql)
                if is_condition
                else f"CAST({sql} AS {macros.double})"
            )
            sql = macros.unpacked(sql) if given.unpacked else sql
        return str(sql)

    def _in_role(self, role: str, given: Input, kept: str) -> str:
        sql = self.sql(given)
        if kept and role == "key":
            return f"CASE WHEN {kept} THEN {sql} END"
        if kept and role == "value" and given.computed:
            attempt = self.session.macros.attempt(sql)
            return f"CASE WHEN {kept} THEN {sql} ELSE {attempt} END"
        return sql

    def _original(self, given: Input) -> Input:
        """Replace a derived column that only renames another by that column, to keep its labels."""
        while not given.computed and given.sources and given.sources[0] in self._definitions:
            if (definition := self._definitions[given.sources[0]]).computed:
                break
            given = definition
        return given

    def _is_stored(self, given: Input) -> bool:
        """True for a bare column of the source itself."""
        bare = not given.computed and bool(given.sources)
        return bare and given.sources[0] not in self._definitions

    def _is_unstated_text(self, column: Column) -> bool:
        """True for text from the source that nothing declares to be a category."""
        given = self.value(column)
        if given.kind != "text" or self.is_ordered(column) or self.has_value_labels(column):
            return False
        if self._is_stored(given):
            return given.sources[0] not in self._scan.stated_text
        names = self._meanings.handed_on(given) if given.sources else []
        return any(name not in self._scan.stated_text for name in names)

    def _stored_columns(self, inputs: Sequence[Input]) -> list[str]:
        """The source's own columns that some inputs read, directly or through derived columns."""
        derived = [self._definitions[name] for name in needed_by(inputs, self._definitions)]
        names = dict.fromkeys(name for given in (*inputs, *derived) for name in given.sources)
        return [name for name in names if name not in self._definitions]

    def _needed(self) -> list[str]:
        """The derived columns that the inputs use."""
        return needed_by(self._inputs.values(), self._definitions)

    def _expressions(self) -> list[Input]:
        """The inputs, and the derived columns that they use."""
        return [*self._inputs.values(), *(self._definitions[name] for name in self._needed())]

    def _companion(self, column: Column, companions: Mapping[str, str]) -> Input | None:
        """The companion column that the source keeps for a bare column, such as its labels."""
        given = self.value(column)
        if not self._is_stored(given) or given.sources[0] not in companions:
            return None
        name = companions[given.sources[0]]
        return Input(quote(name), (name,), kind=self._kinds[name])

    def _find_types(self) -> None:
        """Rewrite each expression to respect spellings, labels and orders, and then type it."""
        meanings = self._meanings
        for name in self._needed():
            given = self._definitions[name]
            given = meanings.applied(given)
            [(self._kinds[name], order)] = self._types_of([(name, given)])
            self._definitions[name] = replace(given, kind=self._kinds[name])
            if order:
                self._orders[name] = order
        self._input_orders = {c: meanings.order(given) for c, given in self._inputs.items()}
        self._inputs = {c: meanings.applied(given) for c, given in self._inputs.items()}
        computed = {}
        for column, given in self._inputs.items():
            if given.computed and meanings.is_plain_condition(given, self._kinds):
                self._inputs[column] = replace(given, kind="boolean")
            elif given.computed:
                computed[column] = given
        found = self._types_of([(column.name, given) for column, given in computed.items()])
        for (column, given), (kind, order) in zip(computed.items(), found, strict=True):
            self._inputs[column] = replace(given, kind=kind)
            self._input_orders[column] = order or self._input_orders.get(column)
        for column, given in self._inputs.items():
            if given.sources and not given.computed:
                self._inputs[column] = replace(given, kind=self._kinds[given.sources[0]])

    def _types_of(self, named: Sequence[tuple[str, Input]]) -> list[tuple[Kind, Sequence[str]]]:
        """Ask the engine for each expression's kind, and for an ENUM its categories.

        If the engine refuses, the error names the expression at fault.
        """
        if not named:
            return []
        inputs = {f"value_{n}": replace(given, kind="other") for n, (_, given) in enumerate(named)}
        try:
            kinds, orders = self.session.schema_and_orders(
                "data/rows/all", steps=self.steps(inputs)
            )
            return [(kind, orders.get(alias, ())) for alias, kind in kinds.items()]
        except QueryError as error:
            if len(named) > 1:
                return [self._types_of([one])[0] for one in named]
            # Some operations, such as adding days to a date, take nothing wider than an INTEGER.
            read = self._stored_columns([named[0][1]])
            if not (wide := [name for name in read if self._widened.get(name) == "BIGINT"]):
                raise self._explained(*named[0], error) from None
            self._widened |= dict.fromkeys(wide, "INTEGER")
            return self._types_of(named)

    def _explained(self, title: str, given: Input, error: QueryError) -> QueryError:
        reason = re.sub(r"^\w+ Error: ", "", str(error).split("\n")[0])
        for name in given.sources:
            if self._kinds[name] == "text" and re.search(r"VARCHAR|\btext\b", reason):
                text = Input(quote(name), (name,), kind="text")
                self._refuse_text(name, text, surely=False)
        if "BOOLEAN" in reason.upper():
            reason += " To compute with a condition, write CAST(condition AS INTEGER)."
        return QueryError(f"{title[:200]!r} can't be computed: {reason}")

    def _explained_value(self, message: str) -> SurveyError | None:
        """A better error for a query that failed on some value, with the engine's `message`."""
        if found := re.search(r"(?s)Could not convert string (['\"])(.*)\1 to ", message):
            return self._unconverted(found[2])
        if not re.search("(?i)overflow|out of range", message):
            return None
        named = [(name, self._definitions[name]) for name in self._needed()]
        for name, given in [*named, *((c.name, given) for c, given in self._inputs.items())]:
            try:
                if given.computed:
                    self._examples("data/rows/computes", given)
            except SurveyError:
                return DataError(
                    f"{name[:200]!r} gives a number too large for its type. Compute it in doubles, "
                    f"as in CAST(x AS DOUBLE) * y. ({message.splitlines()[0]})"
                )
        return None

    def _unconverted(self, text: str) -> SurveyError | None:
        """The error for some text that an expression could not convert, naming its column."""
        expressions = [given for given in self._expressions() if given.computed]
        if written := [one for one in expressions if f"'{text}'" in one.sql]:
            numbers = [n for one in written for n in one.sources if self._kinds.get(n) in NUMERIC]
            if numbers:
                return DataError(
                    f"{shown(text)} is text, but is used with "
                    f"{listing([*dict.fromkeys(numbers)])}, where a number is needed. To read a "
                    "column as text, give "
                    + argument("types", of="Source")
                    + ". To name its codes, give labels, as with "
                    + argument("labels", {"race": {1: "White"}}, of="Source")
                    + "."
                )
        sources = dict.fromkeys(name for given in expressions for name in given.sources)
        names = [name for name in sources if self._kinds.get(name) == "text"]
        bound, columns = self.session.bind("text", text), []
        for name in names:
            columns.append(name)
            # After a failure in the user's own transaction, no query runs, so any may be at fault.
            with suppress(SurveyError):
                if not self._examples("data/rows/holding", Input(quote(name), (name,)), text=bound):
                    columns.pop()
        if not columns:
            return None
        return DataError(
            f"{' or '.join(columns)} has the text {shown(text)}, which an expression can't "
            "convert. If it means missing, list it in "
            + argument("missing", of="Source")
            + ". Otherwise compare the column with text in quotes, as in = '1'."
        )

    def _is_condition(self, given: Input) -> bool:
        if given.kind in ("boolean", "null"):
            return True
        return given.kind in NUMERIC and not self._examples(
            "data/rows/not_binary", given, value="value", conditions=()
        )

    def _examples(self, template: str, given: Input, **context: object) -> list[dict[str, Any]]:
        steps = self.steps({"value": given})
        return list(self.session.fetch(template, steps=steps, limit=SHOWN, **context).to_pylist())

    def _refuse_text(self, name: str, given: Input, surely: bool) -> None:
        """Refuse text where a number is needed, and quote the text.

        Unless a number is `surely` needed, a column with no numbers at all passes.
        """
        found = self._examples("data/rows/not_numbers", given)
        if found and (surely or found[0]["numbers"]):
            advice = " For a share of rows, give a condition or use proportion."
            raise DataError(
                _text_for_number(name, given, found) + advice * bool(found[0]["others"])
            )


def _text_for_number(name: str, given: Input, found: Sequence[Mapping[str, Any]]) -> str:
    """The message for text where a number is needed. `found` is from `data/rows/not_numbers`."""
    if not (words := [shown(row["value"]) for row in found if not row["is_number"]]):
        return (
            f"{name} is stored as text, such as {shown(found[0]['value'])}, where a number is "
            f"needed. Use the expression CAST({given.sql} AS DOUBLE)."
        )
    return (
        f"{name} has text where a number is needed, in {counted(found[0]['others'], 'row')}: "
        f"{listing(words)}. If it means missing, list it in "
        + argument("missing", of="Source")
        + "."
    )
