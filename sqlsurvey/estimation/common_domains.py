"""List all the imputations' domains and levels together, since some may occur in only a few."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlsurvey.basics.arrays import Ints, distinct, ints
from sqlsurvey.basics.matching import python_values
from sqlsurvey.core.groups import Levels
from sqlsurvey.errors import DataError
from sqlsurvey.estimation.domains import DomainKeys


def common_domains(copies: Sequence[DomainKeys]) -> list[DomainKeys]:
    """Every domain of any imputation, once for each, with `places` saying where its own are."""
    first = copies[0]
    if not first.values or all(copy.shown.equals(first.shown) for copy in copies):
        return list(copies)
    every = _end_to_end(copies)
    ranks = [_ranks(every, place) for place in range(len(every.values))]
    examples, numbers = distinct(ranks, every.count)
    common = replace(
        every,
        shown=every.shown.take(examples),
        values=[column.take(examples) for column in every.values],
        ranks=[rank[examples] for rank in ranks],
        set_numbers=every.set_numbers[examples],
    )
    own = np.split(numbers, np.cumsum([copy.count for copy in copies])[:-1])
    return [
        replace(common, places=[found[places] for places in copy.places])
        for copy, found in zip(copies, own, strict=True)
    ]


def _end_to_end(copies: Sequence[DomainKeys]) -> DomainKeys:
    """One imputation's domains after another's, with the repeats, and not yet ranked."""
    names = [str(place) for place in range(len(copies[0].values))]
    # One imputation may have whole numbers where another has fractions.
    shown, values = (
        pa.concat_tables(tables, promote_options="permissive")
        for tables in ([c.shown for c in copies], [pa.table(c.values, names) for c in copies])
    )
    columns = [column.combine_chunks() for column in values.columns]
    set_numbers = np.concatenate([copy.set_numbers for copy in copies])
    return DomainKeys(shown, columns, (), copies[0].orders, (), set_numbers)


def _ranks(keys: DomainKeys, place: int) -> Ints:
    """Numbers that sort by one `by` column: its declared order, its values, and subtotals last."""
    column, count = keys.values[place], len(keys.values)
    has_sets = keys.shown.num_columns > count
    grouping = ints(keys.shown.columns[-1]) if has_sets else np.zeros(keys.count, np.int64)
    is_subtotal = grouping >> (count - 1 - place) & 1
    codes = _sorting(column, keys.shown.column(place), keys.orders[place])
    return distinct([is_subtotal, *codes], keys.count)[1]


def _sorting(
    values: pa.Array, labels: pa.Array | pa.ChunkedArray, order: Sequence[Any] | None
) -> list[Ints]:
    """What to sort by: the declared order, the values, and then their spellings."""
    declared = {value: number for number, value in enumerate(order or ())}
    in_order = np.array([declared.get(one, len(declared)) for one in python_values(values)], int)
    return [in_order, *(ints(pc.rank(one, tiebreaker="dense")) for one in (values, labels))]


def common_levels(copies: Sequence[Mapping[str, Levels]]) -> dict[str, Levels]:
    """Every level of any imputation, of the columns that have labels or a declared order."""
    found = {}
    for name in dict.fromkeys(name for copy in copies for name in copy):
        each = [copy[name] for copy in copies if name in copy]
        if len(each) < len(copies) or not _agree(each):
            raise DataError(
                f"The imputations of {name} differ in their value labels, spelling or declared "
                "order, so one level would go by two names. Make them alike in the source."
            )
        tables = [pa.table([one.values, one.labels], ["values", "labels"]) for one in each]
        every = pa.concat_tables(tables, promote_options="permissive")
        values, labels = (column.combine_chunks() for column in every.columns)
        order = each[0].order
        examples, codes = distinct(_sorting(values, labels, order), len(values))
        found[name] = Levels(values.take(examples), labels.take(examples), codes, order)
    return found


def _agree(copies: Sequence[Levels]) -> bool:
    """False if two imputations have the same value, and no name for it in common."""
    shared: dict[Any, set[Any]] = {}
    for levels in copies:
        names = defaultdict(set)
        for value, label in zip(*map(python_values, (levels.values, levels.labels)), strict=True):
            names[value].add(label)
        shared |= {value: own & shared.get(value, own) for value, own in names.items()}
    return all(shared.values())
