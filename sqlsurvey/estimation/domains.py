"""A call's domains: the sets that statistics are fitted in, and the keys that a result shows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Ints, distinct
from sqlsurvey.core.dataset import Scope
from sqlsurvey.core.groups import Domains, Groups, Key

_LAST = np.iinfo(np.int64).max


def domain_sets(scope: Scope) -> list[Domains]:
    """One set of domains, or one for each of SQL's grouping sets. Within each, none overlap."""
    sets = scope.sets or (range(len(scope.by)),)
    return [Domains(tuple(scope.by[place] for place in places)) for places in sets]


@dataclass(frozen=True)
class DomainKeys:
    """Every domain of a call, in the result's order."""

    shown: pa.Table
    """Their `by` values as they are shown, and with grouping sets the column `grouping`."""
    values: Sequence[pa.Array]
    """The `by` values without labels."""
    places: Sequence[Ints]
    """For each set of domains, where its own are among these."""
    orders: Sequence[Sequence[Any] | None]
    """For each `by` column that declares an order, its categories in that order."""
    ranks: Sequence[Ints]
    """For each `by` column, numbers that sort the domains as that column does."""
    set_numbers: Ints
    """The set that each domain belongs to."""

    @property
    def count(self) -> int:
        return len(self.set_numbers)

    def combinations(self, columns: int) -> Ints:
        """Each domain's place among the combinations of the first few `by` columns."""
        return distinct(self.ranks[:columns], self.count)[1]


def scan_keys(sets: Sequence[Domains]) -> list[tuple[Key, ...]]:
    """For each set, the keys to scan by: those of a set that contains it, so that they share.

    Sets that do not nest are scanned apart, since their crossing may have as many cells as rows.
    """
    largest_first = sorted(sets, key=lambda one: -len(one.keys))
    return [next(s.keys for s in largest_first if {*one.keys} <= {*s.keys}) for one in sets]


def domain_keys(scope: Scope, groups_with: Callable[[Sequence[Key]], Groups]) -> DomainKeys:
    """Find each set's domains among the groups of any scan that has its keys."""
    by, sets = scope.by, scope.sets or (tuple(range(len(scope.by))),)
    found: list[tuple[Groups, Ints]] = []
    for domains, keys in zip(domain_sets(scope), scan_keys(domain_sets(scope)), strict=True):
        members = (groups := groups_with(keys)).members(domains)
        # Any of a domain's groups has its keys. A domain with no keys may have no group.
        found.append(
            (groups, members.indices[members.indptr[:-1]] if domains.keys else np.array([0]))
        )
    sizes = [len(examples) for _, examples in found]
    set_number = np.repeat(np.arange(len(sets)), sizes)
    ranks, values, shown, orders = [], [], [], []
    mask = np.zeros(len(set_number), np.int64)
    for place, column in enumerate(by):
        having = [one for one, kept in zip(found, sets, strict=True) if place in kept]
        has_it = np.array([place in kept for kept in sets])[set_number]
        # A subtotal follows its groups, NULL among them.
        ranks.append(np.full(len(set_number), _LAST))
        ranks[-1][has_it] = np.concatenate([g.ranks(column)[examples] for g, examples in having])
        places = pa.array(np.cumsum(has_it) - 1, mask=~has_it)
        own, labels = zip(*(g.categories(column, examples) for g, examples in having), strict=True)
        values.append(pa.concat_arrays(own).take(places))
        shown.append(pa.concat_arrays(labels).take(places))
        orders.append(having[0][0].keys[column].order)
        # SQL's mask has a bit for each column that is summed over, the first one highest.
        mask = 2 * mask + ~has_it
    names = [column.name for column in by]
    if scope.sets:
        names = [f"{name}_by" if name.lower() == "grouping" else name for name in names]
        names.append("grouping")
        shown.append(pa.array(mask))
    ranks = [np.unique(rank, return_inverse=True)[1] for rank in ranks]
    order, numbers = distinct(ranks, len(set_number))
    return DomainKeys(
        pa.table([column.take(order) for column in shown], names),
        [column.take(order) for column in values],
        np.split(numbers, np.cumsum(sizes)[:-1]),
        orders,
        [rank[order] for rank in ranks],
        set_number[order],
    )
