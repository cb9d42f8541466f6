"""Give labels and spellings back to columns that came through a WITH, a subquery or a UNION.

Further columns can't be passed through those without changing what a query means. So each value
is looked up afterwards, in the source columns that it was copied from.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

from sqlsurvey.basics.matching import python_values
from sqlsurvey.data.queries import lineage
from sqlsurvey.data.queries.inputs import QueryInput, ScopedQuery, require_distinct_ids
from sqlsurvey.data.relation import ScannedTable, unused_name
from sqlsurvey.engines.base import NUMBERS
from sqlsurvey.engines.trees.nodes import ColumnPosition, Star
from sqlsurvey.engines.trees.queries import Join, Pivot, Select, SetOperation
from sqlsurvey.errors import DataError, argument

_Origins = set[tuple[str, str]]
"""Pairs of a source and its column, in lower case."""


class _UntracedError(Exception):
    """The query's tree does not show where a column comes from."""


def relabelled(
    query: ScopedQuery,
    inputs: Mapping[str, QueryInput],
    scan: ScannedTable,
    columns: Sequence[str],
    lost: Sequence[str],
) -> ScannedTable:
    """The query's `scan` of `columns`, with labels and spellings restored to the `lost` ones."""
    session = query.session
    known = {
        (role, name, column.lower()): (source.scan.table, column, companion)
        for name, source in inputs.items()
        if source.scan
        for role in ("ids", "labels")
        for column, companion in getattr(source.scan, role).items()
    }
    labelled = {c.lower() for one in inputs.values() if one.scan for c in one.scan.codebooks}
    found = {"ids": dict(scan.ids), "labels": dict(scan.labels)}
    kept = list(dict.fromkeys([*columns, *scan.ids.values(), *scan.labels.values()]))
    lookups: dict[str, tuple[str, str]] = {}
    for name in lost if known else ():
        try:
            origins = _origins(query, name.lower())
        except _UntracedError:
            # Any column may have become this one.
            require_distinct_ids(session, inputs.values(), None)
            if name.lower() in labelled:
                _refuse(name, "the query does not show which column it is a copy of")
            if any(("labels", source, name.lower()) in known for source in inputs):
                session.engine.warn_once(
                    f"{name} is shown without its leading zeros, since the query does not show "
                    "which column it is a copy of. To keep them, read it as text with "
                    + argument("types", of="Source")
                    + "."
                )
            continue
        for role, companions in found.items():
            copied = [known[key] for origin in sorted(origins) if (key := (role, *origin)) in known]
            if copied:
                companions[name] = unused_name(f"{name} in {role}", [*kept, *lookups])
                lookups[companions[name]] = name, _lookup(query, scan, name, copied)
    if not lookups:
        return scan
    position = unused_name("position", kept)
    table = session.stage(
        "data/relabelled", table=scan.table, columns=kept, lookups=lookups, position=position
    )
    return replace(scan, table=table, ids=found["ids"], labels=found["labels"])


def redeclared(
    query: ScopedQuery, inputs: Mapping[str, QueryInput], scan: ScannedTable, columns: Sequence[str]
) -> ScannedTable:
    """The query's `scan`, with the orders and codebooks of the columns that it copies."""
    scans = {
        (name, column.lower()): (one, column)
        for name, source in inputs.items()
        if (one := source.scan)
        for column in (*one.orders, *one.codebooks, *one.wide, *one.stated_text)
    }
    orders: dict[str, Sequence[Any]] = {}
    codebooks, wide, texts = {}, [], []
    for name in columns if scans else ():
        try:
            origins = _origins(query, name.lower())
        except _UntracedError:
            namesakes = [found for (_, own), found in scans.items() if own == name.lower()]
            if any(column in source.orders for source, column in namesakes):
                orders[name] = ()
            continue
        copied = [scans[origin] for origin in sorted(origins) if origin in scans]
        if books := [source.codebooks[c] for source, c in copied if c in source.codebooks]:
            codebooks[name] = {code: label for book in books for code, label in book.items()}
        wide += [name for source, column in copied if column in source.wide]
        texts += [name for source, column in copied if column in source.stated_text]
        if declared := {tuple(source.orders[c]) for source, c in copied if c in source.orders}:
            levels = declared.pop()
            # Another branch of a UNION may bring values that have no place in the order.
            found = query.session.fetch(
                "data/distinct", table=scan.table, column=name, limit=len(levels) + 1
            )
            orders[name] = () if declared or not {*python_values(found[0])} <= {*levels} else levels
    return replace(scan, orders=orders, codebooks=codebooks, wide=wide, stated_text=texts)


def _lookup(
    query: ScopedQuery, scan: ScannedTable, name: str, copied: Sequence[tuple[str, str, str]]
) -> str:
    """Stage each value's text, given each source's table, column and column of text."""
    session = query.session
    kinds = {
        session.schema("data/rows", table=table, columns=[column])[column]
        for table, column, *_ in [(scan.table, name), *copied]
    }
    if len(kinds) > 1 and not kinds <= {*NUMBERS}:
        _refuse(name, "the query changes its type")
    lookup = session.stage("data/value_texts", copied=copied)
    for disputed in session.records("data/disputed_text", lookup=lookup):
        _refuse(name, "one value stands for both {text!r} and {other!r}".format(**disputed))
    return lookup


def _refuse(name: str, reason: str) -> NoReturn:
    raise DataError(
        f"{name} would lose its labels or spelling, since {reason}. Make its codes mean the "
        "same in every source, and give "
        + argument("labels")
        + " to the whole query, as in Source(Query(...), labels=...), and not to its sources. "
        "For a spelling, give each source as " + argument("types", of="Source") + "."
    )


def _origins(part: ScopedQuery, name: str) -> _Origins:
    """The source columns that a statement's column is a copy of. A computed column has none."""
    node = part.node
    if isinstance(node, SetOperation):
        names = [name] * len(part.branches)
        if not node.by_name:
            listed = [branch.columns(branch.node) for branch in part.branches]
            if name not in listed[0]:
                return set()
            names = [columns[listed[0].index(name)] for columns in listed]
        return set().union(*map(_origins, part.branches, names))
    if not isinstance(node, Select) or any(
        isinstance(item, ColumnPosition)
        or (isinstance(item, Star) and (item.is_columns or item.pattern))
        for item in node.items
    ):
        raise _UntracedError
    if (selected := lineage.selected(node, name)) is None:
        raise _UntracedError
    found: _Origins = set()
    for table, column in selected:
        source = lineage.source_name(table)
        if isinstance(table, Join | Pivot) or table.column_aliases:
            raise _UntracedError
        if inner := part.behind(table):
            if inner.is_renamed:
                raise _UntracedError
            found |= _origins(inner, column)
        elif source:
            found.add((source, column))
    return found
