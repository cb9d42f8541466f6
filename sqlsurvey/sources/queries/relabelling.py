"""Give labels and spellings back to columns that came through a WITH, a subquery or a UNION.

Further columns can't be passed through those without changing what a query means. So each value
is looked up afterwards, in the source columns that it was copied from.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from sqlsurvey.basics.matching import python_values
from sqlsurvey.engines.base import NUMBERS
from sqlsurvey.sources.base import Scan, unused_name
from sqlsurvey.sources.queries import lineage
from sqlsurvey.sources.queries.inputs import QueryInput
from sqlsurvey.sources.queries.parts import Part, source_name

_Origins = set[tuple[str, str]]
"""Pairs of a source and its column, in lower case."""


class _UntracedError(Exception):
    """The query's tree does not show where a column comes from."""


def relabelled(
    query: Part,
    inputs: Mapping[str, QueryInput],
    scan: Scan,
    columns: Sequence[str],
    lost: Sequence[str],
) -> Scan:
    """The query's `scan` of `columns`, with the labels and spellings of those that are `lost`."""
    session = query.session
    known = {
        (role, name, column.lower()): (source.scan.table, column, companion)
        for name, source in inputs.items()
        if source.scan
        for role in ("ids", "labels")
        for column, companion in getattr(source.scan, role).items()
    }
    found = {"ids": dict(scan.ids), "labels": dict(scan.labels)}
    kept = list(dict.fromkeys([*columns, *scan.ids.values(), *scan.labels.values()]))
    lookups: dict[str, tuple[str, str]] = {}
    for name in lost if known else ():
        try:
            origins = _origins(query, name.lower())
        except _UntracedError:
            if any(("labels", source, name.lower()) in known for source in inputs):
                _warn(query, name, "the query does not show which column it is a copy of")
            continue
        for role, companions in found.items():
            copied = [known[key] for origin in sorted(origins) if (key := (role, *origin)) in known]
            if copied and (lookup := _lookup(query, scan, name, copied, role == "labels")):
                companions[name] = unused_name(f"{name} in {role}", [*kept, *lookups])
                lookups[companions[name]] = name, lookup
    if not lookups:
        return scan
    position = unused_name("position", kept)
    table = session.stage(
        "sources/relabelled", table=scan.table, columns=kept, lookups=lookups, position=position
    )
    return replace(scan, table=table, ids=found["ids"], labels=found["labels"])


def redeclared(
    query: Part, inputs: Mapping[str, QueryInput], scan: Scan, columns: Sequence[str]
) -> Scan:
    """The query's `scan`, with the orders and codebooks of the columns that it copies."""
    scans = {
        (name, column.lower()): (source.scan, column)
        for name, source in inputs.items()
        if source.scan
        for column in (*source.scan.orders, *source.scan.codebooks, *source.scan.wide)
    }
    orders, codebooks, wide = {}, {}, []
    for name in columns if scans else ():
        try:
            origins = _origins(query, name.lower())
        except _UntracedError:
            namesakes = [found for (_, own), found in scans.items() if own == name.lower()]
            if any(column in source.orders for source, column in namesakes):
                _warn_of_order(query, name)
            continue
        copied = [scans[origin] for origin in sorted(origins) if origin in scans]
        if books := [source.codebooks[c] for source, c in copied if c in source.codebooks]:
            codebooks[name] = {code: label for book in books for code, label in book.items()}
        wide += [name for source, column in copied if column in source.wide]
        if declared := {tuple(source.orders[c]) for source, c in copied if c in source.orders}:
            levels = declared.pop()
            # Another branch of a UNION may bring values that have no place in the order.
            found = query.session.fetch(
                "sources/distinct", table=scan.table, column=name, limit=len(levels) + 1
            )
            if declared or not {*python_values(found[0])} <= {*levels}:
                _warn_of_order(query, name)
            else:
                orders[name] = levels
    return replace(scan, orders=orders, codebooks=codebooks, wide=wide)


def _warn_of_order(query: Part, name: str) -> None:
    query.session.engine.warn_once(
        f"{name} loses its declared order in the query, so it compares and sorts by its values. "
        f"Cast it to an ENUM there, or give its source types={{{name!r}: 'text'}}."
    )


def _lookup(
    query: Part, scan: Scan, name: str, copied: Sequence[tuple[str, str, str]], is_shown: bool
) -> str | None:
    """Stage each value's text, given each source's table, column and column of text."""
    session, reason = query.session, "the query changes its type"
    kinds = {
        session.schema("sources/rows", table=table, columns=[column])[column]
        for table, column, *_ in [(scan.table, name), *copied]
    }
    if len(kinds) == 1 or kinds <= {*NUMBERS}:
        lookup = session.stage("sources/value_texts", copied=copied)
        disputed = session.records("sources/disputed_text", lookup=lookup)
        if not disputed:
            return lookup
        reason = "one value stands for both {text!r} and {other!r}".format(**disputed[0])
    if is_shown:  # Ids that would merge have a check of their own.
        _warn(query, name, reason)
    return None


def _warn(query: Part, name: str, reason: str) -> None:
    query.session.engine.warn_once(
        f"{name} is shown without its labels or spelling, since {reason}. Check that its codes "
        "mean the same in every source. To keep their spelling, read it as text with types=."
    )


def _origins(part: Part, name: str) -> _Origins:
    """The source columns that a statement's column is a copy of. A computed column has none."""
    node = part.node
    if node["type"] == "SET_OPERATION_NODE":
        names = [name] * len(part.branches)
        if node["setop_type"] != "UNION_BY_NAME":
            listed = [branch.columns(branch.node) for branch in part.branches]
            if name not in listed[0]:
                return set()
            names = [columns[listed[0].index(name)] for columns in listed]
        return set().union(*map(_origins, part.branches, names))
    if node["type"] != "SELECT_NODE" or any(
        item["class"] == "POSITIONAL_REFERENCE" or item.get("columns") or item.get("expr")
        for item in node["select_list"]
    ):
        raise _UntracedError
    if (selected := lineage.selected(node, name)) is None:
        raise _UntracedError
    found: _Origins = set()
    for table, column in selected:
        source = source_name(table)
        if table["type"] in ("JOIN", "PIVOT") or table.get("column_name_alias"):
            raise _UntracedError
        if inner := part.behind(table):
            if inner.is_renamed:
                raise _UntracedError
            found |= _origins(inner, column)
        elif source:
            found.add((source, column))
    return found
