"""Read the declared order of Arrow's ordered dictionaries."""

from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.matching import python_values


def declared_orders(table: pa.Table) -> dict[str, tuple[Any, ...]]:
    """The categories of each ordered column, from least to greatest, as in `Scan.orders`."""
    orders = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if not (pa.types.is_dictionary(column.type) and column.type.ordered):
            continue
        # Each chunk has a dictionary of its own, which may leave categories out.
        lists = dict.fromkeys(tuple(python_values(c.dictionary.drop_null())) for c in column.chunks)
        if any(lists):
            orders[name] = _merged([tuple(dict.fromkeys(one)) for one in lists])
    return orders


def as_ordered(table: pa.Table) -> pa.Table:
    """Mark every dictionary as ordered, as DuckDB's ENUM is though its Arrow type is not."""
    for position, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):
            chunks = [
                pa.DictionaryArray.from_arrays(chunk.indices, chunk.dictionary, ordered=True)
                for chunk in table[position].chunks
            ]
            type_ = pa.dictionary(field.type.index_type, field.type.value_type, ordered=True)
            table = table.set_column(position, field.name, pa.chunked_array(chunks, type_))
    return table


def _merged(lists: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    """The only order that agrees with all the lists, or an empty tuple if none or several do."""
    steps = {step for one in lists for step in pairwise(one)}
    sorter: TopologicalSorter[Any] = TopologicalSorter({v: () for one in lists for v in one})
    for earlier, later in steps:
        sorter.add(later, earlier)
    try:
        levels = tuple(sorter.static_order())
    except CycleError:
        return ()
    return levels if steps.issuperset(pairwise(levels)) else ()
