"""What a FROM clause means for a survey.

A view, WITH or subquery over a survey is still that survey. Its columns are expressions in the
survey's own, its WHERE is a subpopulation, and a join adds columns. No row is ever removed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import pyarrow as pa

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.errors import QueryError, listing, suggestion
from sqlsurvey.query import trees
from sqlsurvey.query.expansion import (
    Content,
    content,
    own_expressions,
    refuse,
    refuse_reshaping,
    select_all,
)
from sqlsurvey.query.lookups import Lookup, WithLookup
from sqlsurvey.query.row_rules import (
    WOULD_DROP,
    refuse_estimate_on_rows,
    require_every_row,
    sides_of,
)
from sqlsurvey.rows.names import find_column
from sqlsurvey.sources.base import unused_name
from sqlsurvey.sql.expressions import Node, nodes, row_level_columns
from sqlsurvey.sql.trees import filled

Fetch = Callable[[Node], Lookup]
"""Runs a query on plain tables."""


@dataclass(frozen=True)
class Visible:
    """A column that a query can name."""

    table: str
    name: str
    value: Node
    """Its expression in the dataset's columns."""
    only_qualified: bool = False
    """True for the second copy of a column in USING."""


class SurveyRows:
    """The survey in a FROM clause."""

    def __init__(self, table: Node, fetch: Fetch) -> None:
        self._fetch = fetch
        self._subqueries: dict[str, Node] = {}
        self.dataset: Dataset
        """The survey, with the columns that joins have added."""
        self.conditions: list[Node] = []
        """They make the subpopulation. Each is tried only on the rows that those before it keep."""
        self.columns: list[Visible] = []
        self.columns = self._read(table)

    @property
    def where(self) -> Node | None:
        found = self.conditions[0] if self.conditions else None
        for condition in self.conditions[1:]:
            assert found
            found = filled(trees.parsed("CASE WHEN a THEN b END"), a=found, b=condition)
        return found

    def has_table(self, name: str) -> bool:
        return any(column.table.lower() == name.lower() for column in self.columns)

    def resolved(self, node: Node, alias: Callable[[str], Node | None] = lambda _: None) -> Node:
        """An expression in the dataset's own columns. `alias` is asked about any other name."""

        def change(part: Node) -> Node | None:
            if part["class"] == "SUBQUERY":
                return self._subquery(part, alias)
            if part["class"] == "LAMBDA" and part["syntax_type"] != "SINGLE_ARROW":
                return self._lambda(part, alias)
            if part["class"] != "COLUMN_REF":
                return None
            found = self._named(part["column_names"]) or alias(trees.bare_name(part) or "")
            if found is None and find_column(part["column_names"][0], self.dataset.columns):
                self._refuse_unknown(part["column_names"][0])
            return found and found | {"alias": part["alias"]}

        return dict(trees.rewritten(node, change), alias="")

    def _lambda(self, node: Node, alias: Callable[[str], Node | None]) -> Node:
        """A parameter that is named like a column is renamed, so that neither hides the other."""
        given = [name.lower() for one in nodes(node["lhs"]) if (name := trees.bare_name(one))]
        taken = [*self.dataset.columns, *(column.name for column in self.columns)]
        new = {name: unused_name(name, [*taken, *{*given} - {name}]) for name in given}

        def rename(part: Node) -> Node | None:
            first, *rest = part.get("column_names", [""])
            return trees.reference(new[first.lower()], *rest) if first.lower() in new else None

        def outer_alias(name: str) -> Node | None:
            return None if name in new.values() else alias(name)

        renamed = dict(trees.rewritten(node, rename))
        return renamed | {"expr": self.resolved(renamed["expr"], outer_alias)}

    def _named(self, names: Sequence[str]) -> Node | None:
        among = [column for column in self.columns if not column.only_qualified]
        if len(names) > 1 and self.has_table(names[0]):
            among, names = (
                [c for c in self.columns if c.table.lower() == names[0].lower()],
                names[1:],
            )
            if not find_column(names[0], [column.name for column in among]):
                self._refuse_unknown(names[0])
        name, *fields = names
        found = [c for c in among if c.name == name] or [
            c for c in among if c.name.lower() == name.lower()
        ]
        if len(found) > 1:
            choices = " or ".join(f"{column.table}.{column.name}" for column in found)
            raise QueryError(f"{name!r} could be {choices}. Say which, in its own letter case.")
        if not found or not fields:
            return found[0].value if found else None
        if found[0].value["class"] != "COLUMN_REF":
            refuse("field of a computed column", f"Write {name}['{fields[0]}']")
        return trees.reference(*found[0].value["column_names"], *fields)

    def _refuse_unknown(self, name: str) -> NoReturn:
        names = [column.name for column in self.columns]
        hint = suggestion(name, names) or f" Its columns are {listing(names)}."
        raise QueryError(f"{name!r} is not a column of what the query selects from.{hint}")

    def _read(self, table: Node) -> list[Visible]:
        if table["sample"]:
            refuse("SAMPLE of a survey's rows", WOULD_DROP)
        if table["type"] == "JOIN":
            columns = self._join(table)
            return _renamed(columns, table) if table["alias"] else columns
        if table["type"] == "SURVEY":
            self.dataset = table["dataset"]
            columns = [Visible("", name, trees.reference(name)) for name in self.dataset.columns]
        elif table["type"] == "SUBQUERY":
            columns = self._select(table["subquery"]["node"])
        else:
            refuse_reshaping()
        columns = _renamed(columns, table)
        self._require_design_unchanged(columns)
        return columns

    def _select(self, query: Node) -> list[Visible]:
        require_every_row(query)
        self.columns = self._read(query["from_table"])
        selected: dict[str, Node] = {}
        found = []
        for item in query["select_list"]:
            for name, value in self._items(item, lambda name: selected.get(name.lower())):
                selected[name.lower()] = value
                found.append(Visible("", name, value))
        if query["where_clause"]:
            self.conditions.append(
                self.resolved(query["where_clause"], lambda n: selected.get(n.lower()))
            )
        return found

    def _items(self, item: Node, alias: Callable[[str], Node | None]) -> Iterator[tuple[str, Node]]:
        if item["class"] != "STAR":
            if any(part["class"] == "STAR" for part in own_expressions({"item": item})):
                refuse("COLUMNS on a survey's rows", "Name each column")
            name = item["column_names"][-1] if item["class"] == "COLUMN_REF" else None
            value = self.resolved(item, alias)
            if (
                name
                and not find_column(value.get("column_names", [name])[0], self.dataset.columns)
                and value["class"] == "COLUMN_REF"
            ):
                self._refuse_unknown(name)
            yield item["alias"] or name or trees.title(item), value
            return
        if item["columns"] or item["expr"] or item["qualified_exclude_list"]:
            refuse("COLUMNS or qualified EXCLUDE on a survey's rows", "Name each column")
        table = item["relation_name"].lower()
        columns = [
            c for c in self.columns if (c.table.lower() == table if table else not c.only_qualified)
        ]
        excluded = [name.lower() for name in item["exclude_list"]]
        values = {one["key"].lower(): self.resolved(one["value"]) for one in item["replace_list"]}
        names = {one["key"]["column"].lower(): one["value"] for one in item["rename_list"]}
        for name in {*excluded, *values, *names} - {column.name.lower() for column in columns}:
            self._refuse_unknown(name)
        for column in (column for column in columns if column.name.lower() not in excluded):
            key = column.name.lower()
            yield names.get(key, column.name), values.get(key, column.value)

    def _require_design_unchanged(self, columns: Sequence[Visible]) -> None:
        dataset = self.dataset
        texts = [str(column.text) for column in (*dataset.numbers(), *dataset.keys())]
        design = {name.lower() for text in texts for name in _columns_of(text, dataset)}
        for column in columns:
            if (
                column.name.lower() in design
                and (trees.bare_name(column.value) or "").lower() != column.name.lower()
            ):
                raise QueryError(
                    f"{column.name} is a column of the design, so a query can't redefine it. Give "
                    "the new column another name, or change the design."
                )

    def _join(self, join: Node) -> list[Visible]:
        ours, other = sides_of(join)
        kind = join["join_type"]
        if join["ref_type"] not in ("REGULAR", "CROSS", "NATURAL") or join[other]["type"] == "JOIN":
            refuse(
                "ASOF, POSITIONAL or bracketed join",
                "Join each table in turn with ON or USING, or do it in the survey's source",
            )

        own, lookup = self._read(join[ours]), self._lookup(select_all(join[other]))
        given = lookup.rows.column_names
        names = self._unused_names([*given, "matched"])
        alias = (
            join[other]["alias"]
            or join[other].get("table_name", "").rpartition("/")[2].split(".")[0]
        )
        theirs = [
            Visible(alias, n, trees.reference(new)) for n, new in zip(given, names, strict=False)
        ]
        using = join["using_columns"]
        if join["ref_type"] == "NATURAL":
            using = [c.name for c in theirs if find_column(c.name, [one.name for one in own])]
        condition = self._condition(join, own, theirs, using)
        shared = {name.lower() for name in using}
        theirs = [
            replace(column, only_qualified=column.name.lower() in shared) for column in theirs
        ]

        rows = lookup.rows.append_column("matched", pa.repeat(True, len(lookup.rows)))
        lookup = Lookup(f"SELECT *, TRUE FROM ({lookup.sql})", rows.rename_columns(names))
        if kind in ("SEMI", "ANTI"):
            exists = filled(trees.parsed("EXISTS (FROM sqlsurvey_lookup WHERE a)"), a=condition)
            found = self._extend(lookup, exists, self._unused_names([*names, "matched"])[-1])
            self.conditions.append(
                found if kind == "SEMI" else filled(trees.parsed("NOT a"), a=found)
            )
            return own
        self._extend(lookup, condition, None)
        if kind == "INNER":
            self.conditions.append(
                filled(trees.parsed("a IS NOT NULL"), a=trees.reference(names[-1]))
            )
        return own + theirs if ours == "left" else theirs + own

    def _condition(
        self, join: Node, own: list[Visible], theirs: list[Visible], using: Sequence[str]
    ) -> Node:
        if join["condition"]:
            self.columns = own + theirs
            return _row_level(self.resolved(join["condition"]))
        condition = trees.parsed("TRUE")
        for name in using:
            sides = []
            for side in (own, theirs):
                self.columns = side
                sides.append(self._named([name]) or self._refuse_unknown(name))
            condition = filled(trees.parsed("a AND b = c"), a=condition, b=sides[0], c=sides[1])
        return condition

    def _subquery(self, node: Node, alias: Callable[[str], Node | None]) -> Node:
        """A subquery on plain tables, as a further column of the survey."""
        query = node["subquery"]["node"]
        if content(query) != Content.PLAIN:
            refuse_estimate_on_rows()
        child = node.get("child") and self.resolved(node["child"], alias)
        if child and trees.has_aggregate(child):
            refuse(
                "subquery on an estimate here", "Estimate in an inner query, and compare outside"
            )
        child = child and _row_level(child)
        if (text := trees.text(node | {"child": child})) not in self._subqueries:
            lookup = self._lookup(query)
            inner = trees.parsed("(FROM sqlsurvey_lookup)")["subquery"]
            *names, name = self._unused_names([*lookup.rows.column_names, "subquery"])
            lookup = replace(lookup, rows=lookup.rows.rename_columns(names))
            self._subqueries[text] = self._extend(
                lookup, node | {"child": child, "subquery": inner}, name
            )
        return self._subqueries[text]

    def _lookup(self, query: Node) -> Lookup:
        if not isinstance(self.dataset.engine, DuckDBEngine):
            refuse("join or subquery on Spark", "Add the columns to the DataFrame with a left join")
        try:
            return self._fetch(query)
        except QueryError as error:
            if "Referenced" not in str(error):
                raise
            raise QueryError(
                f"{error}\nA subquery or a joined table can't use the survey's own columns. "
                "Compare with them in a join's ON."
            ) from None

    def _extend(self, lookup: Lookup, expression: Node, computed: str | None) -> Node:
        dataset = self.dataset
        expression = _without_derived(expression, dataset)
        used = (
            part["column_names"][0] for part in nodes(expression) if part["class"] == "COLUMN_REF"
        )
        uses = [name for name in dict.fromkeys(used) if name in dataset.relation.columns]
        relation = WithLookup(dataset.relation, lookup, trees.text(expression), uses, computed)
        self.dataset = replace(dataset, relation=relation)
        if self.dataset.replicates != dataset.replicates:
            raise QueryError(
                "The pattern of the replicate weights also matches a column of the joined table. "
                "Rename that column, or make the pattern stricter."
            )
        return trees.reference(computed or "")

    def _unused_names(self, wanted: Sequence[str]) -> list[str]:
        names: list[str] = []
        for name in wanted:
            # The space keeps it from passing for one of the replicates, which a pattern may name.
            names.append(unused_name(f"{name} (joined)", [*self.dataset.columns, *names]))
        return names


def _row_level(expression: Node) -> Node:
    """Refuse what does not depend on the row alone, such as random()."""
    row_level_columns(expression, trees.written(expression), parser())
    return expression


def _renamed(columns: Sequence[Visible], table: Node) -> list[Visible]:
    shown = [column for column in columns if not column.only_qualified]
    names = [*table.get("column_name_alias", []), *[None] * len(shown)]
    return [
        Visible(table["alias"], name or c.name, c.value)
        for c, name in zip(shown, names, strict=False)
    ]


def _columns_of(text: str, dataset: Dataset) -> list[str]:
    """The columns that a part of the design reads."""
    if name := find_column(text, dataset.columns):
        return [name]
    try:
        return [name for part in nodes(trees.parsed(text)) if (name := trees.bare_name(part))]
    except QueryError:  # It is in Spark's SQL.
        return []


def _without_derived(expression: Node, dataset: Dataset) -> Node:
    """An expression in the source's columns alone, under their exact names."""

    def change(part: Node) -> Node | None:
        if not (name := find_column(trees.bare_name(part) or "", dataset.columns)):
            return None
        if name not in dataset.definitions:
            return trees.reference(name)
        if any(name in one.definitions for one in dataset.imputations):
            refuse(f"join or subquery on the imputed {name}", "Use CASE, or a list after IN")
        return _without_derived(trees.parsed(dataset.definitions[name].sql), dataset)

    return dict(trees.rewritten(expression, change))
