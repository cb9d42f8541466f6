"""Follow the sample's rows through a source's query, with and without the query's filters.

The sample is the table that holds the design. Its rows are numbered, and each SELECT above it
passes the number on as its last column. A filter on a table that is only looked up is left alone.
"""

from collections.abc import Callable, Collection, Sequence
from itertools import count
from typing import Literal

from sqlsurvey.data.queries import lineage
from sqlsurvey.data.queries.select import to_sql
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.expressions import Node
from sqlsurvey.engines.parse_trees import as_table, changed, parts, select_all
from sqlsurvey.errors import QueryError

ROW_BITS = 40
"""The bits of `sample_row` above these tell apart the tables that a UNION stacks."""
Choice = Literal["weight", "design", "other"]
"""Which of several joined tables is the sample: the one with the weight, another that alone has
some of the design, or any other."""

_ROW = "sample_row"
_FILTERS = ("where_clause", "having", "qualify", "sample")


class Trace:
    """A query's rows, each with the number of its sampled row as `sample_row`."""

    def __init__(
        self,
        query: Node,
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

    def _query(self, query: Node, weight: set[str], ids: set[str]) -> tuple[Node, Node]:
        if query["type"] == "SET_OPERATION_NODE":
            if "UNION" not in query["setop_type"]:
                raise QueryError(f"{query['setop_type']} compares whole rows.")
            branches = [self._query(branch, weight, ids) for branch in query["children"]]
            kept, every = (query | {"children": [*side]} for side in zip(*branches, strict=True))
            return kept, self._unfiltered(every)
        if query["type"] != "SELECT_NODE" or query["from_table"]["type"] == "EMPTY":
            return (self._numbered(as_table(query)),) * 2

        weight, ids = _inputs(query, weight), _inputs(query, ids)
        sample = self._sample(list(lineage.visible_tables(query["from_table"])), weight, ids)
        if sample["type"] == "SUBQUERY":
            inside = self._query(sample["subquery"]["node"], weight, ids)
            kept, every = (sample | {"subquery": as_table(one)["subquery"]} for one in inside)
        else:
            numbered = as_table(self._numbered(sample | {"sample": None}))
            numbered["alias"], numbered["sample"] = lineage.alias(sample), sample["sample"]
            kept = every = numbered

        calls = (part.get("function_name", "") for part in parts(query["select_list"]))
        self.may_repeat |= "unnest" in map(str.lower, calls)
        source, filtered = query["from_table"], bool(query["where_clause"])
        select = _passing_on(query, lineage.alias(sample))
        unfiltered = self._keeping(source, sample, self._unfiltered(every), filtered)
        return (
            select | {"from_table": changed(source, lambda part: kept if part is sample else None)},
            self._unfiltered(select) | {"from_table": unfiltered},
        )

    def _unfiltered(self, part: Node) -> Node:
        """A query or a table without its own clauses that leave rows out."""
        clauses: Node = {name: None for name in _FILTERS if part.get(name)}
        steps = part.get("modifiers", [])
        if any("LIMIT" in step["type"] or step.get("distinct_on_targets") for step in steps):
            distinct = [step for step in steps if step.get("distinct_on_targets") == []]
            clauses |= {"modifiers": distinct}
        self.may_drop |= bool(clauses)
        return part | clauses

    def _numbered(self, table: Node) -> Node:
        first = next(self._tables) << ROW_BITS
        [select] = parser().parse(f"SELECT *, {first} + row_number() OVER () AS {_ROW}")
        return select | {"from_table": table}

    def _sample(self, tables: list[Node], weight: set[str], ids: set[str]) -> Node:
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

    def _columns_of(self, table: Node) -> Sequence[str]:
        if table["type"] == "SOURCE":
            return [*table["column_name_alias"], *table["columns"]]
        try:
            return self._columns(_sql(select_all(table)))
        except QueryError:  # A lateral table can't stand alone, and is no sample.
            return ()

    def _keeping(self, table: Node, sample: Node, new: Node, filtered: bool) -> Node:
        """A FROM clause with `new` for the table `sample`, whose joins keep all of its rows."""
        if table is sample:
            return new
        on_left = any(part is sample for part in parts(table["left"]))
        side, other = ("left", "right") if on_left else ("right", "left")
        inner, kind = self._keeping(table[side], sample, new, filtered), table["join_type"]
        if kind in ("SEMI", "ANTI"):
            self.may_drop = True
            return inner
        self.may_repeat = True
        if table["ref_type"] == "CROSS" and filtered:
            # WHERE may be the join's condition, and without it every pair of rows would come.
            return table | {side: inner, other: _one_row(table[other])}
        if table["ref_type"] in ("CROSS", "POSITIONAL") or kind in (side.upper(), "FULL", "OUTER"):
            return table | {side: inner}
        self.may_drop = True
        return table | {side: inner, "join_type": side.upper()}


def _passing_on(select: Node, alias: str) -> Node:
    """A SELECT that also gives `sample_row`. Rows that it merges have the least of theirs."""

    def without_number(item: Node) -> Node:
        is_open = item["class"] == "STAR" and not item["expr"]
        if is_open and item["relation_name"].lower() in ("", alias):
            return item | {"exclude_list": [*item["exclude_list"], _ROW]}
        return item

    merges = not lineage.keeps_rows_apart(select | {"modifiers": []})
    if not merges and any(step.get("distinct_on_targets") == [] for step in select["modifiers"]):
        select, merges = select | {"aggregate_handling": "FORCE_AGGREGATES"}, True
    [added] = parser().parse(f"SELECT {f'min({_ROW})' if merges else _ROW} AS {_ROW}")
    items = [*map(without_number, select["select_list"]), *added["select_list"]]
    return select | {"select_list": items}


def _inputs(select: Node, names: set[str]) -> set[str]:
    """The columns of a SELECT's FROM from which it makes the columns `names`."""
    items = {item["alias"].lower(): item for item in select["select_list"]}
    used = parts([items[name] for name in names if name in items])
    return names.difference(items) | {
        part["column_names"][-1].lower() for part in used if part.get("class") == "COLUMN_REF"
    }


def _one_row(table: Node) -> Node:
    """A FROM clause with only the first row of each of its tables."""
    if table["type"] == "JOIN":
        return table | {side: _one_row(table[side]) for side in ("left", "right")}
    first = parser().parse("FROM t LIMIT 1")[0] | {"from_table": table}
    return as_table(first) | {"alias": lineage.alias(table)}


def _sql(query: Node) -> str:
    """A query as SQL in brackets, with its sources scanned."""

    def scanned(part: Node) -> Node | None:
        if part["type"] != "SOURCE":
            return None
        return dict(part["scan"]()) | {key: part[key] for key in ("alias", "column_name_alias")}

    return to_sql(changed(query, scanned))
