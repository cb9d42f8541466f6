"""Count the sampled rows that a query's WHERE clauses and joins drop.

The count follows the table that holds the design down through subqueries and WITH steps, so a
filter on a table that is only looked up does not count. Nor does the loss of whole strata, which
are sampled independently, of whole copies of an imputed sample, or of rows that have no weight.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from sqlsurvey.sources.base import DesignNames, Relation, unused_name
from sqlsurvey.sources.queries import lineage
from sqlsurvey.sources.queries.parts import Part, as_table, select_from, source_name
from sqlsurvey.sources.queries.select import walk
from sqlsurvey.sql.expressions import Node
from sqlsurvey.sql.templates import quote

_Columns = Mapping[str, Sequence[str]]
"""The columns of each table of a FROM, by its alias."""


def may_filter(tree: Node, design: DesignNames, sources: Mapping[str, Relation]) -> bool:
    """False if the query plainly keeps every sampled row, so that nothing need be read."""
    wanted = {*design.weight, *design.ids}
    lookups = [name for name, s in sources.items() if wanted.isdisjoint(map(str.lower, s.columns))]

    def may_drop(join: Node) -> bool:
        return not (
            _keeps(join, "left")
            and (_keeps(join, "right") or source_name(join["right"]) in lookups)
        )

    return any(
        node.get("where_clause") or (node.get("type") == "JOIN" and may_drop(node))
        for node in walk(tree)
    )


def dropped_rows(part: Part, design: DesignNames, sources: Mapping[str, Relation]) -> int:
    """How many rows a statement drops, with those that the statements inside it drop."""
    if part.node["type"] == "SET_OPERATION_NODE":
        stacked = part.branches if "UNION" in part.node["setop_type"] else part.branches[:1]
        return sum(dropped_rows(branch, design, sources) for branch in stacked)
    if part.node["type"] != "SELECT_NODE" or part.node["from_table"]["type"] == "EMPTY":
        return 0
    part = replace(part, node=copy.deepcopy(part.node))
    select, tables = part.node, list(lineage.visible_tables(part.node["from_table"]))
    columns = {}
    for number, table in enumerate(tables):
        alias = table["alias"] = lineage.alias(table) or f"unnamed table {number}"
        columns[alias] = part.columns(select_from(select["from_table"], f"{quote(alias)}.*"))
    design = _before_select(select, design)
    # The sample is the first table among those that hold most of the design.
    wanted = {*design.weight, *design.ids}
    sample = max(tables, key=lambda table: len(wanted.intersection(columns[table["alias"]])))

    count = _dropped_here(part, sample, columns, design)
    if inner := part.behind(sample):
        return count + dropped_rows(inner, design, sources)
    source = sources.get(source_name(sample) or "")
    return count + (source.dropped_rows(part.session, design) if source else 0)


def _before_select(select: Node, design: DesignNames) -> DesignNames:
    """The design's names in a SELECT's FROM, given those in its result."""
    items = {item["alias"].lower(): item for item in select["select_list"]}

    def inputs(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(
            n for name in names for n in (_named(items[name]) if name in items else [name])
        )

    def unchanged(names: Sequence[str]) -> tuple[str, ...]:
        origins = [lineage.selected(select, name) for name in names]
        return tuple(found[0][1] for found in origins if found) if all(origins) else ()

    strata, ids = unchanged(design.strata), inputs(design.ids)
    return DesignNames(inputs(design.weight), (*ids, *strata), strata, unchanged(design.copy))


def _named(expression: Node) -> list[str]:
    references = (node for node in walk(expression) if node.get("class") == "COLUMN_REF")
    return [node["column_names"][-1].lower() for node in references]


def _dropped_here(part: Part, sample: Node, columns: _Columns, design: DesignNames) -> int:
    """How many rows one SELECT drops by its own WHERE and joins."""
    select, alias = part.node, sample["alias"]
    source, where = select["from_table"], select["where_clause"]
    joins = list(_joins_above(source, sample))
    # Filtering on strata is harmless even where they come from another table than the weight.
    strata = {*design.strata}
    if where and {*_named(where)} <= strata and not strata <= {*columns[alias]}:
        where = None
    # The select list stays, since WHERE may use its aliases.
    items = select["select_list"] if lineage.keeps_rows_apart(select) else []
    after = select_from(source) | {"where_clause": where, "select_list": items}

    # With FROM a, b it is WHERE that joins the tables, and so is meant to drop pairs of rows.
    crossed = any(node.get("ref_type") == "CROSS" for node in walk(source))
    if where and not crossed and (count := _lost(part, source, after, columns, design)):
        return count
    if not (where and crossed) and all(_keeps(*join) for join in joins):
        return 0
    # A join may repeat some rows and drop others, so they are told apart by a number.
    number = unused_name("row number", [name for names in columns.values() for name in names])
    numbered = select_from(sample, f"*, row_number() OVER () AS {quote(number)}")
    after["from_table"] = _with_table(source, sample, as_table(numbered, alias))
    return _lost(part, sample, after, {alias: columns[alias]}, design, quote(number))


def _joins_above(table: Node, sample: Node) -> Iterator[tuple[Node, str]]:
    """The joins that the table `sample` goes through, each with the side that it is on."""
    if table["type"] == "JOIN" and table is not sample:
        side = "left" if any(node is sample for node in walk(table["left"])) else "right"
        yield table, side
        yield from _joins_above(table[side], sample)


def _keeps(join: Node, side: str) -> bool:
    outer = join["join_type"] in (side.upper(), "FULL", "OUTER")
    return outer or join["ref_type"] in ("CROSS", "POSITIONAL")


def _with_table(table: Node, old: Node, new: Node) -> Node:
    if table is old or table["type"] != "JOIN":
        return new if table is old else table
    return table | {side: _with_table(table[side], old, new) for side in ("left", "right")}


def _lost(
    part: Part, before: Node, after: Node, columns: _Columns, design: DesignNames, number: str = ""
) -> int:
    """How many rows of the table `before` are not in the SELECT `after`.

    `number` is a column that identifies those rows, if `after` may repeat them.
    """

    def qualified(names: Sequence[str]) -> list[str]:
        """The columns as SQL, or none if the tables lack any."""
        owners = [next((t for t in columns if name in columns[t]), None) for name in names]
        found = [f"{quote(t)}.{quote(name)}" for t, name in zip(owners, names, strict=True) if t]
        return found if all(owners) else []

    wholes = [*qualified(design.strata), *qualified(design.copy)]
    strata = {f"sample_stratum_{n}": sql for n, sql in enumerate(wholes)}
    weight = qualified(design.weight) if len(design.weight) == 1 else []
    wanted = strata | {"sample_weight": weight[0] if weight else "1"}
    items = ", ".join(f"{sql} AS {name}" for name, sql in wanted.items())
    added = select_from(before, f"{items}, {number or 1} AS sample_row")["select_list"]
    [found] = part.session.records(
        "sources/dropped_rows",
        before=part.table(select_from(before, items)),
        after=part.table(after | {"select_list": [*after["select_list"], *added]}),
        strata=list(strata),
        repeats=bool(number),
    )
    return int(found["dropped"])
