"""Follow the sample's rows through a source's query, with and without the query's filters.

The sample is the table that holds the design. Its rows are numbered, and each SELECT above it
passes the number on as its last column. A filter on a table that is only looked up is left alone.
"""

from collections.abc import Callable, Collection, Sequence
from itertools import count
from typing import Literal, TypeVar, cast

from sqlsurvey.data.queries import lineage
from sqlsurvey.data.queries.select import to_sql
from sqlsurvey.data.relation import UnopenedSource
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.trees.nodes import ColumnRef, Node, Star, rewritten, walk
from sqlsurvey.engines.trees.queries import (
    DerivedTable,
    Join,
    NoTable,
    QueryNode,
    Select,
    SetOperation,
    TableRef,
    as_table,
    select_all,
)
from sqlsurvey.errors import QueryError

ROW_BITS = 40
"""The bits of `sample_row` above these tell apart the tables that a UNION stacks."""
Choice = Literal["weight", "design", "other"]
"""Which of several joined tables to treat as the sample.

"weight" is the table with the weight. "design" is the next best if it has design columns that no
other table has, and otherwise the same as "weight". "other" is the next best in any case.
"""

_ROW = "sample_row"
_FILTERS = ("where", "having", "qualify", "sample")
_Filtered = TypeVar("_Filtered", bound=QueryNode | TableRef)


class Trace:
    """A query's rows, each with the number of its sampled row as `sample_row`."""

    def __init__(
        self,
        query: QueryNode,
        weight: Collection[str],
        ids: Collection[str],
        choice: Choice,
        columns: Callable[[str], Sequence[str]],
    ) -> None:
        """`weight` and `ids` are in lower case. `columns` gives the names in a bracketed query."""
        self.may_drop = self.may_repeat = False
        self._choice, self._columns, self._tables = choice, columns, count()
        self._kept, self._every = self._query(query, {*weight}, {*ids})

    @property
    def kept(self) -> str:
        """The rows that the query gives, as SQL."""
        return _sql(self._kept)

    @property
    def every(self) -> str:
        """The rows that the query would give if no filter or join dropped any, as SQL."""
        return _sql(self._every)

    def _query(
        self, query: QueryNode, weight: set[str], ids: set[str]
    ) -> tuple[QueryNode, QueryNode]:
        """The query as it is, and without its filters, each with `sample_row`."""
        if isinstance(query, SetOperation):
            if query.keyword != "UNION":
                raise QueryError(f"{query.keyword} compares whole rows.")
            branches = [self._query(branch, weight, ids) for branch in query.branches]
            filtered, whole = (query.but(branches=[*side]) for side in zip(*branches, strict=True))
            return filtered, self._unfiltered(whole)
        if not isinstance(query, Select) or isinstance(query.source, NoTable):
            return (self._numbered(as_table(query)),) * 2

        weight, ids = _inputs(query, weight), _inputs(query, ids)
        sample = self._sample(list(lineage.visible_tables(query.source)), weight, ids)
        if isinstance(sample, DerivedTable):
            kept, every = (sample.but(query=one) for one in self._query(sample.query, weight, ids))
        else:
            numbered = as_table(self._numbered(sample.but(sample=None)))
            kept = every = numbered.but(alias=sample.qualifier, sample=sample.sample)

        self.may_repeat |= any(part.function == "unnest" for part in walk(query.items))
        select = _passing_on(query, sample.qualifier)
        unfiltered = self._keeping(query.source, sample, self._unfiltered(every), bool(query.where))
        return (
            select.but(
                source=rewritten(query.source, lambda part: kept if part is sample else None)
            ),
            self._unfiltered(select).but(source=unfiltered),
        )

    def _unfiltered(self, part: _Filtered) -> _Filtered:
        """A query or a table without its own clauses that leave rows out."""
        clauses: dict[str, object] = {name: None for name in _FILTERS if getattr(part, name, None)}
        if isinstance(part, QueryNode) and (part.limits or any(one.on for one in part.distincts)):
            clauses["modifiers"] = [one for one in part.distincts if not one.on]
        self.may_drop |= bool(clauses)
        return cast(_Filtered, part.but(**clauses))

    def _numbered(self, table: TableRef) -> QueryNode:
        first = next(self._tables) << ROW_BITS
        [select] = parser().parse(f"SELECT *, {first} + row_number() OVER () AS {_ROW}")
        return select.but(source=table)

    def _sample(self, tables: list[TableRef], weight: set[str], ids: set[str]) -> TableRef:
        if len(tables) == 1:
            return tables[0]
        held = [{*map(str.lower, self._columns_of(table))} & (weight | ids) for table in tables]
        # A column that two tables have is the key of their join, and says nothing of either.
        alone = [names.difference(*held[:n], *held[n + 1 :]) for n, names in enumerate(held)]
        first, second, *_ = sorted(
            range(len(tables)), key=lambda n: (not alone[n] & weight, -len(alone[n]), -len(held[n]))
        )
        is_second = self._choice == "other" or (self._choice == "design" and alone[second])
        return tables[second if is_second else first]

    def _columns_of(self, table: TableRef) -> Sequence[str]:
        if isinstance(table, UnopenedSource):
            return [*table.column_aliases, *table.columns]
        try:
            return self._columns(_sql(select_all(table)))
        except QueryError:  # A lateral table can't stand alone, and is no sample.
            return ()

    def _keeping(self, table: TableRef, sample: Node, new: Node, filtered: bool) -> Node:
        """A FROM clause with `new` for the table `sample`, whose joins keep all of its rows."""
        if table is sample:
            return new
        assert isinstance(table, Join)
        on_left = any(part is sample for part in walk(table.left))
        side, other = ("left", "right") if on_left else ("right", "left")
        inner, kind = self._keeping(getattr(table, side), sample, new, filtered), table.kind
        if kind in ("SEMI", "ANTI"):
            self.may_drop = True
            return inner
        self.may_repeat = True
        if table.pairing == "CROSS" and filtered:
            # WHERE may be the join's condition, and without it every pair of rows would come.
            return table.but(**{side: inner, other: _one_row(getattr(table, other))})
        if table.pairing in ("CROSS", "POSITIONAL") or kind in (side.upper(), "FULL", "OUTER"):
            return table.but(**{side: inner})
        self.may_drop = True
        return table.but(**{side: inner}, kind=side.upper())


def _passing_on(select: Select, alias: str) -> Select:
    """A SELECT that also gives `sample_row`. If it merges rows, it gives their least number."""

    def without_number(item: Node) -> Node:
        if isinstance(item, Star) and not item.pattern and item.table.lower() in ("", alias):
            return item.but(excluded=[*item.excluded, _ROW])
        return item

    merges = not lineage.keeps_rows_apart(select.but(modifiers=[]))
    if not merges and any(not one.on for one in select.distincts):
        select, merges = select.but(groups_by_all=True), True
    added = parser().expressions(f"{f'min({_ROW})' if merges else _ROW} AS {_ROW}")
    items = [*map(without_number, select.items), *added]
    return select.but(items=items)


def _inputs(select: Select, names: set[str]) -> set[str]:
    """The columns of a SELECT's FROM from which it makes the columns `names`."""
    items = {item.alias.lower(): item for item in select.items}
    used = walk([items[name] for name in names if name in items])
    return names.difference(items) | {
        part.names[-1].lower() for part in used if isinstance(part, ColumnRef)
    }


def _one_row(table: TableRef) -> Node:
    """A FROM clause with only the first row of each of its tables."""
    if isinstance(table, Join):
        return table.but(left=_one_row(table.left), right=_one_row(table.right))
    first = parser().parse("FROM t LIMIT 1")[0].but(source=table)
    return as_table(first).but(alias=table.qualifier)


def _sql(query: QueryNode) -> str:
    """A query as SQL in brackets, with its sources scanned."""

    def scanned(part: Node) -> Node | None:
        if not isinstance(part, UnopenedSource):
            return None
        return part.scan().but(alias=part.alias, column_aliases=part.column_aliases)

    return to_sql(rewritten(query, scanned))
