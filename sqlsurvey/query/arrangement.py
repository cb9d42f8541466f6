"""Apply HAVING, ORDER BY and LIMIT to the groups' estimates."""

from collections.abc import Callable, Collection, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Ints, ints
from sqlsurvey.basics.matching import python_values
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.errors import QueryError
from sqlsurvey.estimation.domains import DomainKeys
from sqlsurvey.estimation.run import Estimated
from sqlsurvey.query import trees
from sqlsurvey.query.statement import Item, Statement, refuse
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.query import Rows
from sqlsurvey.rows.reader import Reader
from sqlsurvey.sources.opening import resolve
from sqlsurvey.sources.options import Source
from sqlsurvey.sql.expressions import Node, enclose

_Making = Callable[[DomainKeys, Sequence[Estimated]], pa.Array]


class Arrangement:
    """Those clauses, over a small table with a row for each group."""

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        self.estimates = list(statement.estimates)
        """The select list's, and then any that only these clauses use."""
        self._columns: dict[str, _Making] = {}
        having = statement.tree["having"]
        self._having = [self._column(having)] if having else []
        self._order: list[tuple[Column, bool, bool]] = []
        self._range = slice(None)
        for modifier in statement.tree["modifiers"]:
            if modifier["type"] == "LIMIT_MODIFIER":
                self._range = _range_of(modifier)
            for order in modifier.get("orders", ()):
                direction = order["type"] == "DESCENDING", "FIRST" in order["null_order"]
                self._order += [
                    (column, *direction) for column in self._sorting(order["expression"])
                ]

    def rows(self, domains: DomainKeys, estimated: Sequence[Estimated]) -> Ints:
        """The rows to show, in their order, among the statistics' rows laid end to end."""
        size = domains.count
        chosen = (
            self._choose(domains, estimated) if self._having or self._order else np.arange(size)
        )
        chosen = chosen[self._range]
        places = np.full(size, -1)
        places[chosen] = np.arange(len(chosen))
        shown = estimated[: len(self._statement.estimates)]
        place = places[np.concatenate([one.fit.domain_numbers for one in shown])]
        order = np.argsort(place, kind="stable")
        return np.asarray(order[place[order] >= 0])

    def _choose(self, domains: DomainKeys, estimated: Sequence[Estimated]) -> Ints:
        table = {name: make(domains, estimated) for name, make in self._columns.items()}
        table["domain"] = pa.array(np.arange(domains.count))
        columns = [Column("domain"), *self._having, *(column for column, *_ in self._order)]
        # These clauses are in DuckDB's SQL, whichever engine holds the rows.
        with closing(DuckDBEngine()) as engine, engine.session() as session:
            source = Source(pa.table(table), labels=_labels(domains, table))
            reader = Reader(session, resolve(source, engine), columns, [])
            rows = Rows(reader, self._having)
            rows.name("domain", reader.value(columns[0]))
            order = [(rows.add("order", reader.sortable(c)), *how) for c, *how in self._order]
            found = session.fetch("query/arranged", steps=rows.steps, where=rows.where, order=order)
        return ints(found["domain"])

    def _sorting(self, node: Node) -> list[Column]:
        statement = self._statement
        if node["class"] == "STAR" and not node["expr"] and not node["exclude_list"]:
            items = statement.items
        elif item := statement.item_at(node, "ORDER BY"):
            items = [item]
        elif (name := trees.bare_name(node)) and name.lower() in statement.aliases:
            items = [Item(name, statement.aliases[name.lower()])]
        else:
            return [self._column(node)]
        return [Column(self._text(item.node), item.name) for item in items]

    def _column(self, node: Node) -> Column:
        """An expression in which, outside aggregates, a name is a key or else an alias."""
        statement = self._statement

        def resolve_name(part: Node) -> Node | None:
            if part["class"] != "COLUMN_REF" and not trees.is_aggregate(part):
                return None
            column, name = statement.resolved(part), trees.bare_name(part) or ""
            aliased = statement.aliases.get(name.lower())
            return aliased if aliased and statement.key_of(column) is None else column

        return Column(self._text(trees.rewritten(node, resolve_name)), trees.title(node))

    def _text(self, node: Node) -> str:
        """A resolved expression, as SQL over the small table."""
        return enclose(trees.text(trees.rewritten(node, self._as_column)))

    def _as_column(self, part: Node) -> Node | None:
        statement = self._statement
        if part["class"] in ("CONSTANT", "TYPE"):
            return part
        if part["class"] == "STAR":
            refuse("COLUMNS", "Name each expression")
        if (key := statement.key_of(part)) is not None:
            return self._named(f"key_{key}", partial(_values, key))
        texts = [trees.text(item.node) for item in self.estimates]
        if (text := trees.text(part)) in texts or trees.is_aggregate(part):
            if text not in texts:
                self.estimates.append(Item(trees.title(part), part))
            number = [*texts, text].index(text)
            return self._named(f"estimate_{number}", partial(_estimates, number))
        if part["type"] == "GROUPING_FUNCTION":
            return self._grouping([self._key(child) for child in part["children"]])
        if trees.bare_name(part) == "grouping" and statement.sets:
            return self._grouping(list(range(len(statement.keys))))
        if part["class"] == "COLUMN_REF":
            statement.refuse_ungrouped(part)
        return None

    def _key(self, node: Node) -> int:
        if (key := self._statement.key_of(node)) is None:
            raise QueryError(f"GROUPING takes what is in GROUP BY, unlike {trees.title(node)}.")
        return key

    def _grouping(self, keys: list[int]) -> Node:
        count, has_sets = len(self._statement.keys), bool(self._statement.sets)

        def make(domains: DomainKeys, _: Sequence[Estimated]) -> pa.Array:
            whole = ints(domains.shown.column(count)) if has_sets else np.zeros(domains.count, int)
            bits = [(whole >> (count - 1 - key) & 1) << n for n, key in enumerate(reversed(keys))]
            return pa.array(np.sum(bits, axis=0))

        return self._named(f"grouping_{'_'.join(map(str, keys))}", make)

    def _named(self, name: str, make: _Making) -> Node:
        self._columns[name] = make
        return trees.reference(name)


def _values(key: int, domains: DomainKeys, _: Sequence[Estimated]) -> pa.Array:
    """A key's values, as an ordered dictionary if it declares an order."""
    if not (order := domains.orders[key]):
        return domains.values[key]
    values = python_values(domains.values[key])
    levels = [*order, *sorted({*values} - {*order, None})]
    places = {level: place for place, level in enumerate(levels)}
    indices = pa.array(map(places.get, values), pa.int32())
    return pa.DictionaryArray.from_arrays(indices, pa.array(levels), ordered=True)


def _labels(domains: DomainKeys, used: Collection[str]) -> dict[str, dict[Any, str]]:
    """The labels of the keys that are `used`, by code."""
    labels = {}
    for key, values in enumerate(domains.values):
        shown = domains.shown.column(key).combine_chunks()
        if f"key_{key}" in used and not shown.equals(values):
            pairs = zip(python_values(values), python_values(shown), strict=True)
            labels[f"key_{key}"] = {code: label for code, label in pairs if code is not None}
    return labels


def _estimates(number: int, domains: DomainKeys, estimated: Sequence[Estimated]) -> pa.Array:
    fit = estimated[number].fit
    if len(fit) != domains.count:
        refuse("list of quantiles in HAVING or ORDER BY", "Use one, as in quantile_disc(x, 0.5)")
    return pa.array(fit.estimates.values[np.argsort(fit.domain_numbers)])


def _range_of(modifier: Node) -> slice:
    given = {"LIMIT": modifier["limit"], "OFFSET": modifier["offset"]}
    found: dict[str, int] = {}
    for clause, node in given.items():
        if node and node.get("literal", {}).get("kind") not in ("NULL", "NULL_LITERAL"):
            count = trees.number(node)
            if count is None or count < 0 or count % 1 or modifier["limit_type"] != "ROW_COUNT":
                raise QueryError(f"{clause} takes a whole number of groups, as in {clause} 10.")
            found[clause] = int(count)
    start = found.get("OFFSET", 0)
    return slice(start, start + found["LIMIT"] if "LIMIT" in found else None)
