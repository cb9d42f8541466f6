"""Write a `Question` as a table's own variables: its levels, and a condition for each choice."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Number
from typing import Any, NoReturn

import pyarrow as pa

from sqlsurvey.basics.matching import (
    exact_values,
    labelled_positions,
    python_values,
    shown,
    spelling,
)
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.basics.question import Question
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.data.rows.columns import Column, columns
from sqlsurvey.data.rows.names import ColumnNames
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import NUMERIC, Reader
from sqlsurvey.data.rows.written import as_sql, equals
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.templates import added
from sqlsurvey.errors import DataError, QueryError, argument, listing
from sqlsurvey.report.base import Kind

MOST_CHOICES = 500
_MOST_ANSWERS = 200_000
"""Distinct values of a column that lists the choices."""


@dataclass(frozen=True)
class TableVariable:
    """One statistic of a table. A question has several, under one name."""

    column: Column
    kind: Kind
    level: str | None = None
    """For a choice or a net, its name."""
    is_net: bool = False

    @property
    def name(self) -> str:
        return self.column.name


class Marked(Question):
    """`C(x)`, which has levels even if x is a condition."""


def matching(session: Session, dataset: Dataset, text: str) -> list[str]:
    """The columns that a pattern matches. A column's name and an expression are no pattern."""
    with suppress(QueryError):
        names = ColumnNames(session, dataset.relation.name, dataset.columns)
        # An engine may parse a|b and a.* as expressions.
        if not names.resolve(Column(text)).computed or not re.fullmatch(
            r"\w+(\|\w+)+|\w+\.\*", text
        ):
            return []
    with suppress(re.error):
        return [name for name in dataset.selected if re.fullmatch(text, name, re.IGNORECASE)]
    return []


class QuestionReader:
    """Reads one question."""

    def __init__(
        self,
        session: Session,
        dataset: Dataset,
        name: str,
        question: Question,
        where: Sequence[Column],
    ) -> None:
        """`where` is the table's own subpopulation."""
        self._session, self._dataset, self._name, self._question = session, dataset, name, question
        given = question.columns
        listed = matching(session, dataset, given) if isinstance(given, str) else []
        self.columns = columns("columns", listed or given)
        self._is_single = isinstance(given, str) and not listed
        self.base, self._where = columns("where", question.where, least=0), where
        self.has_choices = True
        nets, separator = question.nets or {}, question.separator
        if not isinstance(nets, Mapping) or not all(
            isinstance(own, list | tuple | range) and own for own in nets.values()
        ):
            raise QueryError(argument("nets") + " takes a dict of lists, like {'Top 2': [4, 5]}.")
        if separator is not None and not (
            self._is_single and isinstance(separator, str) and separator
        ):
            raise QueryError(argument("separator") + " takes some text, and goes with one column.")
        self._nets = {str(net): list(own) for net, own in nets.items()}

    def variables(self, reader: Reader) -> list[TableVariable]:
        """`reader` has the question's columns and its base."""
        [first, *_], kind = self.columns, reader.value(self.columns[0]).kind
        sql = as_sql(self._dataset.columns, first)
        base = [f"CAST({as_sql(self._dataset.columns, c)} AS INTEGER) = 1" for c in self.base]
        for column in self.base:
            reader.condition(column)
        if not self._is_single:
            ticks, answered = self._ticks(reader)
        elif self._question.separator or (kind == "other" and self._holds_lists()):
            ticks, answered = self._items(sql), f"{sql} IS NOT NULL"
        else:
            self.has_choices = False
            return self._levels(reader, self._within(base, sql) if base else first)
        if len(ticks) > MOST_CHOICES:
            raise QueryError(
                f"{self._name} has {len(ticks):,} choices, and {MOST_CHOICES} is the most."
            )
        found = [
            TableVariable(self._within(base or [answered], tick), "share", level)
            for level, tick in ticks.items()
        ]
        names = pa.array(list(ticks))
        codes = names if self._is_single else pa.array([str(c.text) for c in self.columns])
        for net, own in self._nets.items():
            places = labelled_positions(own, names, codes)
            self._require_known(net, own, places, names, may_be_unseen=self._is_single)
            either = added([[*ticks.values()][place] for place in places if place >= 0], " OR ")
            found.append(
                TableVariable(self._within(base or [answered], either), "share", net, True)
            )
        return found

    def _within(self, base: Sequence[str], value: str) -> Column:
        return Column(f"CASE WHEN {' AND '.join(base)} THEN {value} END", self._name)

    def _levels(self, reader: Reader, column: Column) -> list[TableVariable]:
        [given], column = self.columns, Column(column.text, self._name)
        if reader.value(given).kind == "boolean" and not isinstance(self._question, Marked):
            if self._nets:
                raise QueryError(f"{self._name} is a condition, so it has no levels for a net.")
            return [TableVariable(column, "share")]
        found = [TableVariable(column, "levels")]
        if not self._nets:
            return found
        codebook = reader.codebook(given)
        answers = self._answers(given)
        seen = [
            p for one in answers for p in zip(python_values(one), exact_values(one), strict=True)
        ]
        values = list(dict.fromkeys([*(value for value, _ in seen), *(reader.order(given) or ())]))
        values += [code for code in codebook if spelling(code) not in map(spelling, values)]
        labels = {spelling(code): label for code, label in codebook.items()}
        codes = [spelling(value) for value in values]
        written = [labels.get(code, code) for code in codes]
        names = pa.array(written, pa.string())
        sql = as_sql(self._dataset.columns, column)
        for net, own in self._nets.items():
            places = labelled_positions(own, names, pa.array(codes, pa.string()))
            self._require_known(net, own, places, names, may_be_unseen=True)
            # A label stands for every code that has it.
            named = {
                written[p]
                for v, p in zip(own, places, strict=True)
                if p >= 0 and spelling(v) == written[p]
            }
            places += [p for p, name in enumerate(written) if name in named and p not in places]
            chosen = dict.fromkeys(values[p] for p in places if p >= 0)
            chosen |= dict.fromkeys(exact for value, exact in seen if value in chosen)
            tests = [equals(self._session.macros, sql, value) for value in chosen]
            found.append(
                TableVariable(Column(added(tests, " OR "), self._name), "share", net, True)
            )
        return found

    def _require_known(
        self, net: str, given: list[Any], places: list[int], names: pa.Array, may_be_unseen: bool
    ) -> None:
        """Refuse a net's unknown members. With `may_be_unseen`, a number nobody chose passes."""
        if net in names.to_pylist():
            raise QueryError(f"The net {net!r} has the name of a level of {self._name}.")
        pairs = zip(given, places, strict=True)
        unknown = [v for v, p in pairs if p < 0 and not (may_be_unseen and is_number(v))]
        if unknown or max(places) < 0:
            raise QueryError(
                f"The net {net!r} has {listing([*map(shown, unknown or given)])}, but the levels "
                f"of {self._name} are {listing([*map(shown, names.to_pylist())])}."
            )

    def _ticks(self, reader: Reader) -> tuple[dict[str, str], str]:
        """Each choice's condition by name, and the condition that any column is answered."""
        kinds = {column: reader.value(column).kind for column in self.columns}
        labels = self._dataset.variable_labels(c for c in self.columns if c.name == c.text)
        levels = [labels.get(column.name, column.name) for column in self.columns]
        has_refusals, ticks, answered = False, {}, []
        extremes = [self._extremes(copy, kinds) for copy in self._dataset.copies()]
        for number, (column, kind) in enumerate(kinds.items()):
            sql = as_sql(self._dataset.columns, column)
            ends = {row[f"{end}_{number}"] for row in extremes for end in ("least", "most")} - {
                None
            }
            if kind == "text":
                sql = f"nullif(trim(concat({sql}, '')), '')"
                tick, is_odd = f"{sql} IS NOT NULL", len(ends) > 1
            else:
                tick = f"coalesce({sql}{' = 1' * (kind != 'boolean')}, FALSE)"
                is_odd = any(row[f"others_{number}"] for row in extremes)
                has_refusals |= 0 in ends
            if is_odd:
                self._refuse_values(
                    column, "different texts" if kind == "text" else "other numbers than 0 and 1"
                )
            level = levels[number]
            is_shared = levels.count(level) > 1
            ticks[f"{level} ({column.name})" if is_shared else level] = tick
            answered.append(f"{sql} IS NOT NULL")
        if not (has_refusals or self.base):
            raise DataError(
                f"The columns of {self._name} hold only ticks and blanks, so those who chose "
                "nothing would be left out of its base. Say who was asked with "
                + argument("where", "...", of="Question")
                + ", which is 'true' for everyone."
            )
        return ticks, f"({added(answered, ' OR ')})"

    def _extremes(self, copy: Dataset, kinds: Mapping[Column, str]) -> dict[str, Any]:
        rows, aliases = self._rows(copy, list(kinds)), {}
        for number, (column, kind) in enumerate(kinds.items()):
            if kind not in (*NUMERIC, "text"):
                self._refuse_values(column, "values that are no ticks")
            read = rows.reader.value if kind == "text" else rows.reader.number
            aliases[number] = rows.add("key", read(column)), kind == "text"
        return self._session.records("estimation/ticks", steps=rows.steps, aliases=aliases)[0]

    def _refuse_values(self, column: Column, what: str) -> NoReturn:
        raise DataError(
            f"{column.name} has {what}, so it is no choice of {self._name}. Give a dict of "
            f"conditions, like {{'Choice': \"{as_sql(self._dataset.columns, column)} = ...\"}}."
        )

    def _items(self, sql: str) -> dict[str, str]:
        """The condition of each item that a column lists, in order."""
        macros, tests = self._session.macros, dict[str, dict[str, None]]()
        if separator := self._question.separator:
            mark = macros.text(separator)
            listed = f"concat({mark}, {sql}, {mark})"
            for text in self._values(Column(listed, self._name)):
                for item in text.split(separator):  # Each way of spacing an item is sought.
                    sought = macros.text(separator + item + separator)
                    tests.setdefault(item.strip(), {})[f"position({sought} IN {listed}) > 0"] = None
        else:
            for item in {item for items in self._values(self.columns[0]) for item in items} - {
                None
            }:
                sought = spelling(item) if isinstance(item, Number) else macros.text(spelling(item))
                test = f"coalesce(array_contains({sql}, {sought}), FALSE)"
                tests.setdefault(spelling(item).strip(), {})[test] = None
        tests.pop("", None)
        if not tests:
            raise DataError(f"No row of the base of {self._name} has any choice.")
        names = sorted(tests)
        with suppress(ValueError):
            names = sorted(tests, key=float)
        return {name: f"({added(sorted(tests[name]), ' OR ')})" for name in names}

    def _holds_lists(self) -> bool:
        return any(isinstance(value, list) for value in self._values(self.columns[0]))

    def _values(self, column: Column) -> list[Any]:
        return [value for one in self._answers(column) for value in python_values(one)]

    def _answers(self, column: Column) -> list[pa.ChunkedArray]:
        """One pass for each imputation: a column's distinct values in the question's base."""
        found = []
        for copy in self._dataset.copies():
            rows = self._rows(copy, [column])
            rows.then(
                "answers", "data/rows/renamed", alias=rows.add("key", rows.reader.value(column))
            )
            values = self._session.fetch(
                "data/rows/values", steps=rows.steps, limit=_MOST_ANSWERS + 1
            )
            if len(values) > _MOST_ANSWERS:
                raise QueryError(f"{self._name} has over {_MOST_ANSWERS:,} different answers.")
            found.append(values["value"])
        return found

    def _rows(self, copy: Dataset, used: Sequence[Column]) -> Rows:
        where = (*self._where, *self.base)
        return Rows(
            Reader(self._session, copy.relation, [*where, *used], [], copy.definitions), where
        )
