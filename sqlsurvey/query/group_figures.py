"""Fill the small table of an estimating SELECT: its keys, and the figures of its estimates."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, distinct, ints
from sqlsurvey.basics.matching import python_values
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.estimation.domains import DomainKeys
from sqlsurvey.estimation.estimated import Estimated
from sqlsurvey.inference import intervals
from sqlsurvey.inference.table import nullable
from sqlsurvey.query import trees
from sqlsurvey.query.expansion import refuse
from sqlsurvey.query.group_table import Figure
from sqlsurvey.query.statement import Item
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.query import Rows
from sqlsurvey.rows.reader import Reader
from sqlsurvey.sources.opening import resolve
from sqlsurvey.sources.options import Source
from sqlsurvey.sql.expressions import enclose, nodes

Order = tuple[Item, bool, bool]
"""What to sort by, whether it descends, and whether NULL comes first."""


def key_columns(domains: DomainKeys) -> dict[str, pa.Array]:
    count = len(domains.values)
    columns = {"domain": pa.array(np.arange(domains.count))}
    has_sets = domains.shown.num_columns > count
    columns["grouping"] = pa.array(
        ints(domains.shown.column(count)) if has_sets else np.zeros(domains.count, int)
    )
    for key, (values, ranks) in enumerate(zip(domains.values, domains.ranks, strict=True)):
        columns[f"key_{key}"], columns[f"shown_{key}"] = (
            values,
            domains.shown.column(key).combine_chunks(),
        )
        places = distinct([ranks], domains.count)[1]
        columns[f"rank_{key}"] = pa.array(places, mask=np.asarray(values.is_null()))
    return columns


def figure_column(figure: Figure, estimated: Estimated, interval: str, count: int) -> pa.Array:
    """One figure for each of `count` groups, in their order."""
    if len(estimated.fit) != count:
        refuse("list of quantiles here", "Use one, as in quantile_disc(x, 0.5)")
    column = nullable(
        _numbers(figure, estimated, interval)[np.argsort(estimated.fit.domain_numbers)]
    )
    return column.cast(pa.int64()) if figure.name == "n" else column


def _numbers(figure: Figure, estimated: Estimated, interval: str) -> Floats:
    found = estimated.figures.numbers
    estimate, se, df = found["estimate"], found["se"], found["df"]
    if figure.name == "cv":
        # In one cluster the se is 0 or near it, which must not pass for precision.
        notes = estimated.figures.notes.items()
        alone = np.any([se != se, *(mask for text, mask in notes if "lies in one" in text)], axis=0)
        return np.where(alone, np.nan, found["cv"])
    if figure.argument is None:
        return found[figure.name]
    if figure.name == "p_value":
        return intervals.p_value(intervals.t_statistic(interval, estimate, se, figure.argument), df)
    if figure.name == "moe":
        return intervals.t_quantile(df, figure.argument) * se
    if estimated.fit.limits is not None:  # A quantile was estimated at this very confidence.
        return found[figure.name]
    limits = intervals.limits(interval, estimate, se, found["n"], df, figure.argument)
    return limits[figure.name == "ci_high"]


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
    used = {"domain", *(trees.bare_name(part) for item in items for part in nodes(item.node))}
    table = {name: column for name, column in columns.items() if name in used}
    for key, declared in enumerate(domains.orders):
        if declared and f"key_{key}" in table:
            table[f"key_{key}"] = _ordered(table[f"key_{key}"], declared)
    given = {id(item): Column(enclose(trees.text(item.node)), item.name) for item in items}
    # These clauses are in DuckDB's SQL, whichever engine holds the rows.
    with closing(DuckDBEngine()) as engine, engine.session() as session:
        source = Source(pa.table(table), labels=key_labels(domains, table))
        reader = Reader(session, resolve(source, engine), [Column("domain"), *given.values()], [])
        rows = Rows(reader, [given[id(item)] for item in having])
        rows.name("domain", reader.value(Column("domain")))
        sorting = [
            (rows.add("order", reader.sortable(given[id(item)])), *how) for item, *how in order
        ]
        shown = [
            rows.name(f"found_{n}", reader.value(given[id(item)])) for n, item in enumerate(values)
        ]
        return session.fetch(
            "query/arranged", steps=rows.steps, where=rows.where, order=sorting, shown=shown
        )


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
