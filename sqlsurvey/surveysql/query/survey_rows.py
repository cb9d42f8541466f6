"""Turn a FROM clause into a survey, a subpopulation and the columns that a query can name.

A view, WITH or subquery over a survey is still that survey. Its columns are expressions in the
survey's own, its WHERE is a subpopulation, and a join adds columns. No row is ever removed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import pyarrow as pa

from sqlsurvey.basics.filenames import without_credentials
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.data.relation import unused_name
from sqlsurvey.data.rows.derived import define
from sqlsurvey.data.rows.names import find_column
from sqlsurvey.engines.common_expressions import CommonExpression
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.engines.duckdb_parser import parsed, parser
from sqlsurvey.engines.expressions import nodes, row_level_columns
from sqlsurvey.engines.trees.nodes import (
    ColumnRef,
    Lambda,
    Node,
    Star,
    conjuncts,
    reference,
    rewritten,
)
from sqlsurvey.engines.trees.queries import (
    DerivedTable,
    Join,
    Select,
    Subquery,
    TableRef,
    named_table,
    select,
    select_all,
)
from sqlsurvey.errors import QueryError, listing, suggestion
from sqlsurvey.surveysql.query.constants import Clock
from sqlsurvey.surveysql.query.contents import (
    WOULD_DROP,
    Content,
    SurveyTable,
    content,
    own_expressions,
    refuse,
    refuse_estimate_on_rows,
    refuse_reshaping,
    require_every_row,
    sides_of,
)
from sqlsurvey.surveysql.query.expressions import as_written, has_aggregate, sql_of, title_of
from sqlsurvey.surveysql.query.lookups import Fetch, Lookup, fetch_lookup, unused_names, with_lookup
from sqlsurvey.surveysql.query.stars import each_column

_MOST_NODES = 40
"""A view's expression that grows past this size becomes a derived column. Otherwise a chain of
views that each use the last one's column twice would double it at every step."""


@dataclass(frozen=True)
class LabelTable:
    """The plain table in `labels LEFT JOIN survey`, whose unmatched rows are kept."""

    lookup: Lookup
    """The table's rows, with a last column that is true wherever a join matches."""
    survey_columns: Sequence[str]
    conditions_before: int
    """How many of the conditions apply before the join, or are the join's own."""


@dataclass(frozen=True)
class Visible:
    """A column that a query can name."""

    table: str
    name: str
    value: Node
    """Its expression in the dataset's columns."""
    only_qualified: bool = False
    """True for the second copy of a column in USING."""

    @property
    def path(self) -> list[str]:
        return [self.table, self.name] if self.table else [self.name]


class SurveyRows:
    """The survey in a FROM clause."""

    def __init__(
        self, table: TableRef, fetch: Fetch, where: Node | None = None, clock: Clock | None = None
    ) -> None:
        """`where` is only searched for the conditions of joins that are written with a comma."""
        self._fetch, self._clock = fetch, clock or Clock(fetch)
        self.labels: LabelTable | None = None
        self._subqueries: dict[str, Node] = {}
        self._as_typed: dict[str, Node] = {}
        """For each column that a join, subquery or view has added, the expression to show."""
        self._join_titles: dict[str, str] = {}
        """The words for each condition that a join has added, by the condition's SQL."""
        self.dataset: Dataset
        """The survey, with the columns that joins have added."""
        self.conditions: list[Node] = []
        """The subpopulation's conditions. Each is tried only on the rows that earlier ones keep."""
        self.columns: list[Visible] = []
        self.columns = self._read(table, where)

    @property
    def where(self) -> Node | None:
        return _in_turn(self.conditions) if self.conditions else None

    @property
    def where_title(self) -> str:
        """The conditions for a result's heading, without the names of internal columns."""
        titles = []
        for one in self.conditions:
            typed = self._readable(one)
            title = self._join_titles.get(sql_of(one)) or title_of(typed)
            if any(isinstance(part, Subquery) for part in nodes(typed)):  # It may read a URL.
                title = without_credentials(title)
            is_ambiguous = one.operator == "OR" and len(self.conditions) > 1
            titles.append(f"({title})" if is_ambiguous else title)
        return " and ".join(titles)

    def _readable(self, node: Node) -> Node:
        return rewritten(node, lambda part: self._as_typed.get(part.bare_name))

    def time_of(self, node: Node) -> Node | None:
        """The value of `current_date` or the like, unless a column has that name."""
        keyword = self._clock.keyword(node)
        if not keyword or (node.names and _find_visible(self.columns, node.names)):
            return None
        return self._clock.value(keyword).but(alias=node.alias)

    def each_column(self, node: Node) -> list[Node]:
        """An expression once for each column that its COLUMNS matches, or else just once."""
        return each_column(node, self._starred)

    def for_every_column(self, condition: Node) -> Node:
        """In WHERE, a condition must hold for each column that its COLUMNS matches."""
        return _all_of(self.each_column(condition))

    def has_table(self, name: str) -> bool:
        return any(column.table.lower() == name.lower() for column in self.columns)

    def resolved(self, node: Node, alias: Callable[[str], Node | None] = lambda _: None) -> Node:
        """An expression in the dataset's own columns. `alias` is asked about any other name."""

        def change(part: Node) -> Node | None:
            if isinstance(part, Subquery):
                return self._subquery(part, alias)
            if isinstance(part, Lambda):
                return self._lambda(part, alias)
            if time := self.time_of(part):
                return self.resolved(time).but(alias=part.alias)
            if not isinstance(part, ColumnRef):
                return None
            found = _find_visible(self.columns, part.names) or alias(part.bare_name)
            if found is None and find_column(part.names[0], self.dataset.columns):
                _refuse_unknown(self.columns, part.names[0])
            return found and found.but(alias=part.alias)

        return rewritten(node, change).but(alias="")

    def _lambda(self, node: Lambda, alias: Callable[[str], Node | None]) -> Node:
        """A parameter that is named like a column is renamed, so that neither hides the other."""
        given = [name.lower() for name in node.parameters]
        taken = [*self.dataset.columns, *(column.name for column in self.columns)]
        new = {name: unused_name(name, [*taken, *{*given} - {name}]) for name in given}

        def rename(part: Node) -> Node | None:
            first, *rest = part.names or [""]
            return reference(new[first.lower()], *rest) if first.lower() in new else None

        def outer_alias(name: str) -> Node | None:
            return None if name in new.values() else alias(name)

        function = rewritten(node, rename)
        return function.but(body=self.resolved(function.body, outer_alias))

    def _read(self, table: TableRef, where: Node | None) -> list[Visible]:
        views: list[tuple[TableRef, Select]] = []
        while isinstance(table, DerivedTable) and not table.sample:
            views.append((table, query := require_every_row(table.query)))
            table, where = query.source, query.where
        if table.sample:
            refuse("SAMPLE of a survey's rows", WOULD_DROP)
        if isinstance(table, Join):
            self.columns = self._join(table, where)
            self.columns = _renamed(self.columns, table) if table.alias else self.columns
        elif isinstance(table, SurveyTable):
            self.dataset = table.dataset
            names = self.dataset.selected
            self._show([Visible("", name, reference(name)) for name in names], table)
        else:
            refuse_reshaping()
        for view, query in reversed(views):
            self._show(self._select(query), view)
        return self.columns

    def _show(self, columns: list[Visible], table: TableRef) -> None:
        self.columns = _renamed(columns, table)
        _require_design_unchanged(self.dataset, self.columns)

    def _select(self, query: Select) -> list[Visible]:
        selected: dict[str, Node] = {}
        found = []
        for item in (one for given in query.items for one in self.each_column(given)):
            for name, value in self._items(item, lambda name: selected.get(name.lower())):
                selected[name.lower()] = value
                found.append(Visible("", name, value))
        if query.where:
            where = self.for_every_column(query.where)
            self.conditions.append(self.resolved(where, lambda n: selected.get(n.lower())))
        return [replace(one, value=self._kept_small(one.name, one.value)) for one in found]

    def _kept_small(self, name: str, value: Node) -> Node:
        """A view's column, as a reference to a new derived column if its expression is large."""
        if value.names or sum(1 for _ in nodes(value)) <= _MOST_NODES:
            return value
        try:
            columns = row_level_columns(value, name, parser())
        except QueryError:  # The query is refused only if it uses this column.
            return value
        if not all(find_column(names[0], self.dataset.columns) for names in columns):
            return value
        dataset = self.dataset
        typed, name = reference(name), unused_name(f"{name} (in a view)", dataset.columns)
        self._as_typed[name] = typed
        text = for_engine(dataset, value, sql_of(value))
        with dataset.engine.session() as session:
            definitions = define(session, dataset.relation, dataset.definitions, {name: text})
        self.dataset = replace(dataset, definitions=definitions)
        return reference(name)

    def _items(self, item: Node, alias: Callable[[str], Node | None]) -> Iterator[tuple[str, Node]]:
        if not isinstance(item, Star):
            if any(isinstance(part, Star) for part in own_expressions(select([item]))):
                refuse("* inside an expression on a survey's rows", "Name each column")
            name = item.names[-1] if isinstance(item, ColumnRef) else None
            value = self.resolved(item, alias)
            if name and value.names and not find_column(value.names[0], self.dataset.columns):
                _refuse_unknown(self.columns, name)
            yield item.alias or name or title_of(item), value
            return
        for name, column, replacement in self._star(item):
            yield name, self.resolved(replacement) if replacement else column.value

    def _starred(self, star: Star) -> list[tuple[str, Node]]:
        return [
            (name, replacement or reference(*column.path))
            for name, column, replacement in self._star(star)
        ]

    def _star(self, item: Star) -> Iterator[tuple[str, Visible, Node | None]]:
        """Each column of a star, with its new name and any expression that REPLACE gives it."""
        if item.excluded_from_tables:
            refuse("qualified EXCLUDE on a survey's rows", "Name each column")
        table = item.table.lower()
        columns = [
            c for c in self.columns if (c.table.lower() == table if table else not c.only_qualified)
        ]
        excluded = [name.lower() for name in item.excluded]
        values = item.replaced
        names = {old.lower(): new for _, old, new in item.renamed}
        for name in {*excluded, *values, *names} - {column.name.lower() for column in columns}:
            _refuse_unknown(self.columns, name)
        for column in (column for column in columns if column.name.lower() not in excluded):
            key = column.name.lower()
            yield names.get(key, column.name), column, values.get(key)

    def _join(self, join: Join, where: Node | None) -> list[Visible]:
        ours, other = sides_of(join)
        if isinstance(other, Join) and other is join.left and _is_cross(join) and _is_cross(other):
            # In FROM a, b, survey, each table is joined to the survey in turn.
            return self._join(other.but(right=join.but(left=other.right)), where)
        kind = join.kind
        if join.pairing not in ("REGULAR", "CROSS", "NATURAL") or isinstance(other, Join):
            refuse(
                "ASOF, POSITIONAL or bracketed join",
                "Join each table in turn with ON or USING, or do it in the survey's source",
            )

        own = self._read(ours, where)
        if self.labels:
            refuse(
                "further join after one with the survey on its optional side",
                "Join the other tables first, in a subquery",
            )
        survey_columns = self.dataset.columns
        is_optional = kind == ("RIGHT" if ours is join.left else "LEFT")
        lookup = fetch_lookup(self.dataset, self._fetch, select_all(other))
        given = lookup.rows.column_names
        names = unused_names(self.dataset, [*given, "matched"])
        alias = other.alias or other.own_name.rpartition("/")[2].split(".")[0]
        theirs = [Visible(alias, n, reference(new)) for n, new in zip(given, names, strict=False)]
        using = join.using
        if join.pairing == "NATURAL":
            using = [c.name for c in theirs if find_column(c.name, [one.name for one in own])]
        condition = self._condition(join, own, theirs, using, where)
        if is_optional:
            own = [_if_matched(column, names[-1]) for column in _qualified_only(own, using)]
        else:
            theirs = _qualified_only(theirs, using)

        rows = lookup.rows.append_column("matched", pa.repeat(True, len(lookup.rows)))
        lookup = Lookup(f"SELECT *, TRUE FROM ({lookup.sql})", rows.rename_columns(names))
        if kind in ("SEMI", "ANTI"):
            exists = parsed("EXISTS (FROM sqlsurvey_lookup WHERE a)", a=condition)
            name = unused_names(self.dataset, [*names, "matched"])[-1]
            self.dataset = with_lookup(self.dataset, lookup, exists, name)
            found = reference(name)
            self._keep_matches(parsed("NOT a", a=found) if kind == "ANTI" else found, kind, alias)
            return own
        self.dataset = with_lookup(self.dataset, lookup, condition)
        self._as_typed |= {c.value.bare_name: reference(*c.path) for c in theirs}
        if kind == "INNER" or is_optional:
            self._keep_matches(parsed("a IS NOT NULL", a=reference(names[-1])), kind, alias)
        if is_optional:
            self.labels = LabelTable(lookup, survey_columns, len(self.conditions))
        return own + theirs if ours is join.left else theirs + own

    def _keep_matches(self, condition: Node, kind: str, table: str) -> None:
        """Add the condition by which a join chooses a subpopulation."""
        self.conditions.append(condition)
        match = "no match" if kind == "ANTI" else "a match"
        self._join_titles[sql_of(condition)] = f"the row has {match} in {table or 'the join'}"

    def _condition(
        self,
        join: Join,
        own: list[Visible],
        theirs: list[Visible],
        using: Sequence[str],
        where: Node | None,
    ) -> Node:
        self.columns = own + theirs
        if join.condition:
            return _row_level(self.resolved(join.condition))
        if where and _is_cross(join):
            found = [one for one in conjuncts(where) if _links(one, own, theirs)]
            return _row_level(self.resolved(_all_of(found)))
        condition = parsed("TRUE")
        for name in using:
            sides = [
                _find_visible(side, [name]) or _refuse_unknown(side, name) for side in (own, theirs)
            ]
            condition = parsed("a AND b = c", a=condition, b=sides[0], c=sides[1])
        return condition

    def _subquery(self, node: Subquery, alias: Callable[[str], Node | None]) -> Node:
        """A subquery on plain tables, as a further column of the survey."""
        query = node.query
        if content(query) != Content.PLAIN:
            refuse_estimate_on_rows()
        child = node.operand and self.resolved(node.operand, alias)
        if child and has_aggregate(child):
            refuse(
                "subquery on an estimate here", "Estimate in an inner query, and compare outside"
            )
        child = child and _row_level(child)
        if (text := sql_of(node.but(operand=child))) not in self._subqueries:
            lookup = fetch_lookup(self.dataset, self._fetch, query)
            inner = select_all(named_table("sqlsurvey_lookup"))
            *names, name = unused_names(self.dataset, [*lookup.rows.column_names, "subquery"])
            lookup = replace(lookup, rows=lookup.rows.rename_columns(names))
            value = node.but(operand=child, query=inner)
            self.dataset = with_lookup(self.dataset, lookup, value, name)
            self._subqueries[text] = reference(name)
            self._as_typed[name] = node.but(operand=child and self._readable(child), alias="")
        return self._subqueries[text]


def _in_turn(conditions: Sequence[Node]) -> Node:
    """The last expression, where those before it hold. Each is tried only if the earlier hold."""
    if len(conditions) == 1:
        return conditions[0]
    half = len(conditions) // 2
    return parsed(
        "CASE WHEN a THEN b END", a=_in_turn(conditions[:half]), b=_in_turn(conditions[half:])
    )


def _all_of(conditions: Sequence[Node]) -> Node:
    if len(conditions) == 1:
        return conditions[0]
    named = {f"c{n}": condition for n, condition in enumerate(conditions)}
    return parsed(" AND ".join(named) or "TRUE", **named)


def _is_cross(join: Join) -> bool:
    return join.pairing == "CROSS" and not join.alias


def _links(condition: Node, own: list[Visible], theirs: list[Visible]) -> bool:
    """True if a condition of WHERE uses a joined table, and no table that is joined later."""
    parts = list(nodes(condition))
    if any(isinstance(part, Subquery | Star | Lambda) for part in parts):
        return False
    used = [part.names for part in parts if isinstance(part, ColumnRef) and not Clock.keyword(part)]
    return all(_find_visible(own + theirs, names) for names in used) and any(
        _find_visible(theirs, names) for names in used
    )


def _qualified_only(columns: list[Visible], using: Sequence[str]) -> list[Visible]:
    shared = {name.lower() for name in using}
    return [replace(c, only_qualified=True) if c.name.lower() in shared else c for c in columns]


def _if_matched(column: Visible, matched: str) -> Visible:
    """On a join's optional side, even a computed column is NULL where nothing matches."""
    if column.value.names:
        return column
    return replace(column, value=_in_turn([reference(matched), column.value]))


def _row_level(expression: Node) -> Node:
    """Refuse an expression that does not depend on the row alone, such as random()."""
    row_level_columns(expression, as_written(expression), parser())
    return expression


def _find_visible(columns: Sequence[Visible], names: Sequence[str]) -> Node | None:
    """The expression that `column`, `table.column` or `column.field` stands for."""
    among = [column for column in columns if not column.only_qualified]
    in_table = [column for column in columns if column.table.lower() == names[0].lower()]
    if len(names) > 1 and in_table:
        among, names = in_table, names[1:]
        if not find_column(names[0], [column.name for column in among]):
            _refuse_unknown(columns, names[0])
    name, *fields = names
    found = [column for column in among if column.name == name]
    found = found or [column for column in among if column.name.lower() == name.lower()]
    if len(found) > 1:
        choices = " or ".join(f"{column.table}.{column.name}" for column in found)
        raise QueryError(f"{name!r} could be {choices}. Say which, in its own letter case.")
    if not found or not fields:
        return found[0].value if found else None
    if not isinstance(found[0].value, ColumnRef):
        refuse("field of a computed column", f"Write {name}['{fields[0]}']")
    return reference(*found[0].value.names, *fields)


def _refuse_unknown(columns: Sequence[Visible], name: str) -> NoReturn:
    names = [column.name for column in columns]
    hint = suggestion(name, names) or f" Its columns are {listing(names)}."
    raise QueryError(f"{name!r} is not a column of what the query selects from.{hint}")


def _renamed(columns: Sequence[Visible], table: TableRef) -> list[Visible]:
    """The columns under a table's alias, and under any names that the alias gives them."""
    shown = [column for column in columns if not column.only_qualified]
    names = [*table.column_aliases, *[None] * len(shown)]
    return [
        Visible(table.alias, name or c.name, c.value) for c, name in zip(shown, names, strict=False)
    ]


def _require_design_unchanged(dataset: Dataset, columns: Sequence[Visible]) -> None:
    texts = [str(column.text) for column in (*dataset.numbers(), *dataset.keys())]
    design = {name.lower() for text in texts for name in _columns_of(text, dataset)}
    for column in columns:
        if column.name.lower() in design and column.value.bare_name.lower() != column.name.lower():
            raise QueryError(
                f"{column.name} is a column of the design, so a query can't redefine it. Give "
                "the new column another name, or change the design."
            )


def for_engine(dataset: Dataset, expression: Node, text: str) -> str:
    """A row-level expression of survey SQL, parsed from `text`, as the survey's engine takes it."""
    if isinstance(dataset.engine, DuckDBEngine):
        return text
    derived = {name: given.sql for name, given in dataset.definitions.items()}
    return CommonExpression(text, dataset.engine, derived).sql(expression)


def _columns_of(text: str, dataset: Dataset) -> list[str]:
    """The columns that a part of the design reads."""
    if name := find_column(text, dataset.columns):
        return [name]
    try:
        return [name for part in nodes(parsed(text)) if (name := part.bare_name)]
    except QueryError:  # It is in Spark's SQL.
        return []
