"""Fill an estimating SELECT's table of groups: its keys, and the figures of its estimates."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, distinct, ints
from sqlsurvey.basics.matching import python_values
from sqlsurvey.data.opening import resolve
from sqlsurvey.data.options import Source
from sqlsurvey.data.relation import Relation, ScannedTable, Wrapper
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.engines.expressions import enclose, nodes
from sqlsurvey.estimation.domains import DomainKeys
from sqlsurvey.estimation.estimated import Estimated
from sqlsurvey.inference.table import nullable
from sqlsurvey.statistics.quantile import read_q
from sqlsurvey.surveysql.query.expressions import sql_of
from sqlsurvey.surveysql.query.group_table import FigureColumn
from sqlsurvey.surveysql.query.statement import Item

Order = tuple[Item, bool, bool]
"""An expression to sort by, whether it descends, and whether NULL comes first."""


def key_columns(domains: DomainKeys) -> dict[str, pa.Array]:
    count = len(domains.values)
    columns = {"domain": pa.array(np.arange(domains.count))}
    has_sets = domains.shown.num_columns > count
    columns["grouping"] = pa.array(
        ints(domains.shown.column(count)) if has_sets else np.zeros(domains.count, int)
    )
    for key, (values, ranks) in enumerate(zip(domains.values, domains.ranks, strict=True)):
        columns[f"key_{key}"] = values
        columns[f"shown_{key}"] = domains.shown.column(key).combine_chunks()
        places = distinct([ranks], domains.count)[1]
        columns[f"rank_{key}"] = pa.array(places, mask=np.asarray(values.is_null()))
    return columns


def figure_column(
    figure: FigureColumn, estimated: Estimated, q: Sequence[float | None] | None
) -> pa.Array:
    """One figure for each group, in their order. For a list of quantiles `q`, a list for each."""
    rows = np.argsort(estimated.fit.domain_numbers, kind="stable")
    if q:
        ascending = read_q(q)
        rows = rows.reshape(-1, len(ascending))[:, [ascending.index(one) for one in q]]
    column = nullable(_numbers(figure, estimated)[rows.ravel()])
    column = column.cast(pa.int64()) if figure.name == "n" else column
    if not q:
        return column
    # As in SQL, the quantiles of no rows are NULL, and not a list of NULLs.
    is_null = (estimated.fit.size.n[rows[:, 0]] == 0) & (figure.name not in ("n", "weighted_n"))
    offsets = pa.array(np.arange(len(rows) + 1) * len(q), pa.int32())
    return pa.ListArray.from_arrays(offsets, column, mask=pa.array(is_null))


def _numbers(figure: FigureColumn, estimated: Estimated) -> Floats:
    if figure.name == "p_value":
        return estimated.with_settings(test_value=figure.argument).figures.numbers["p"]
    if figure.argument is not None:  # A quantile was estimated at this very confidence.
        estimated = estimated.with_settings(confidence=figure.argument)
    return estimated.figures.numbers[figure.name]


def evaluated(
    columns: Mapping[str, pa.Array],
    domains: DomainKeys,
    having: Sequence[Item] = (),
    order: Sequence[Order] = (),
    values: Sequence[Item] = (),
) -> pa.Table:
    """The `domain` of each group that meets some conditions, in order, and some values for it.

    The expressions are row-level, and see the keys' labels and declared order.
    """
    items = [*having, *(item for item, *_ in order), *values]
    used = {"domain", *(part.bare_name for item in items for part in nodes(item.node))}
    table = {name: column for name, column in columns.items() if name in used}
    for key, declared in enumerate(domains.orders):
        if declared and f"key_{key}" in table:
            table[f"key_{key}"] = _ordered(table[f"key_{key}"], declared)
    given = {id(item): Column(enclose(sql_of(item.node)), item.name) for item in items}
    # These clauses are in DuckDB's SQL, whichever engine holds the rows.
    with closing(DuckDBEngine()) as engine, engine.session() as session:
        labels = key_labels(domains, table)
        source = Source(pa.table(table), labels=labels)
        relation = _Spelled(resolve(source, engine), _padded(labels))
        reader = Reader(session, relation, [Column("domain"), *given.values()], [])
        rows = Rows(reader, [given[id(item)] for item in having])
        rows.name("domain", reader.value(Column("domain")))
        sorting = [
            (rows.add("order", reader.sortable(given[id(item)])), *how) for item, *how in order
        ]
        shown = [
            rows.name(f"found_{n}", reader.value(given[id(item)])) for n, item in enumerate(values)
        ]
        return session.fetch(
            "surveysql/query/arranged",
            steps=rows.steps,
            where=rows.where,
            order=sorting,
            shown=shown,
        )


class _Spelled(Wrapper):
    """Keys whose labels are their own spellings, as 06 is, keep them when they are used as text."""

    def __init__(self, relation: Relation, names: Collection[str]) -> None:
        super().__init__(relation, "")
        self._names = names

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        scan = self._relation.scan(session, columns, None)
        spellings = {name: text for name, text in scan.labels.items() if name in self._names}
        return replace(scan, spellings={**scan.spellings, **spellings})


def _padded(labels: Mapping[str, Mapping[Any, str]]) -> list[str]:
    """The keys whose labels are only their codes with padding, such as 06 for 6."""
    found = []
    for name, texts in labels.items():
        with suppress(ValueError):
            found += [name] * all(float(text) == float(code) for code, text in texts.items())
    return found


def _ordered(values: pa.Array, order: Sequence[Any]) -> pa.Array:
    """A key's values as an ordered dictionary."""
    given = python_values(values)
    levels = [*order, *sorted({*given} - {*order, None})]
    places = {level: place for place, level in enumerate(levels)}
    indices = pa.array(map(places.get, given), pa.int32())
    return pa.DictionaryArray.from_arrays(indices, pa.array(levels), ordered=True)


def key_labels(domains: DomainKeys, used: Collection[str]) -> dict[str, dict[Any, str]]:
    """The labels of the keys that are `used`, by code."""
    labels = {}
    for key, values in enumerate(domains.values):
        shown = domains.shown.column(key).combine_chunks()
        if f"key_{key}" in used and not shown.equals(values):
            pairs = zip(python_values(values), python_values(shown), strict=True)
            labels[f"key_{key}"] = {code: label for code, label in pairs if code is not None}
    return labels
