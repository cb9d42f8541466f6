"""List the domains of all the imputations together, since some may occur in only a few."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlsurvey.basics.arrays import Ints, distinct, ints
from sqlsurvey.basics.matching import python_values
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
    declared = {value: number for number, value in enumerate(keys.orders[place] or ())}
    in_order = np.array([declared.get(value, len(declared)) for value in python_values(column)])
    return distinct([is_subtotal, in_order, ints(pc.rank(column, tiebreaker="dense"))], keys.count)[
        1
    ]
