"""A call's domains: the sets that statistics are fitted in, and the keys that a result shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Ints, distinct
from sqlsurvey.core.dataset import Scope
from sqlsurvey.core.groups import Domains, Groups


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

    @property
    def count(self) -> int:
        return sum(map(len, self.places))


def domain_keys(scope: Scope, groups: Groups) -> DomainKeys:
    """Find the domains among the groups of any scan that has the `by` columns."""
    by = scope.by
    examples, set_numbers = [], []
    for number, domains in enumerate(domain_sets(scope)):
        members = groups.members(domains)
        # Any of a domain's groups has its keys. A domain with no keys may have no group.
        examples.append(members.indices[members.indptr[:-1]] if domains.keys else np.array([-1]))
        set_numbers.append(np.full(members.shape[0], number))
    example, set_number = np.concatenate(examples), np.concatenate(set_numbers)
    sets = scope.sets or (tuple(range(len(by))),)
    summed = [
        np.array([place not in kept for kept in sets])[set_number] for place in range(len(by))
    ]
    # A subtotal follows its groups, NULL among them.
    ranks = [
        np.where(over, groups.count, np.append(groups.ranks(column), 0)[example])
        for column, over in zip(by, summed, strict=True)
    ]
    order, places = distinct(ranks, len(example))
    keys = [
        groups.categories(column, pa.array(example[order], mask=over[order]))
        for column, over in zip(by, summed, strict=True)
    ]
    names, shown = [column.name for column in by], [labels for _, labels in keys]
    if scope.sets:
        # SQL's mask has a bit for each column that is summed over, the first one highest.
        mask = np.zeros(len(order), np.int64)
        for over in summed:
            mask = 2 * mask + over[order]
        names = [name + "_by" * (name.lower() == "grouping") for name in names] + ["grouping"]
        shown.append(pa.array(mask))
    by_set = [places[set_number == number] for number in range(len(sets))]
    orders = [groups.keys[column].order for column in by]
    return DomainKeys(
        pa.table(shown, names),
        [values for values, _ in keys],
        by_set,
        orders,
        [rank[order] for rank in ranks],
    )
