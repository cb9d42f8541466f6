"""A table's breakdowns, as grouping sets and as the keys `breakdown` and `group`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Ints
from sqlsurvey.basics.matching import python_values, spelling
from sqlsurvey.core.dataset import Scope
from sqlsurvey.data.rows.columns import Column, columns
from sqlsurvey.errors import QueryError, argument, require_choice
from sqlsurvey.estimation.domains import DomainKeys
from sqlsurvey.inference.table import key_names

MOST_COLUMNS = 60
_OWN_NAMES = ("breakdown", "group", "std", "q1", "q3", "letters", "df1", "df2", "smd")


@dataclass(frozen=True)
class Breakdown:
    """A set of columns whose combinations are groups of a table. The total has no columns."""

    columns: tuple[Column, ...]

    @property
    def name(self) -> str:
        return ", ".join(column.name for column in self.columns) or "Total"


def read_breakdowns(groups: object, total: bool, by: Sequence[Column]) -> list[Breakdown]:
    require_choice("total", total, (True, False))
    entries: list[object] = [] if groups is None else [groups]
    if isinstance(groups, Mapping):
        entries = [{name: text} for name, text in groups.items()]
    elif isinstance(groups, list | tuple):
        entries = list(groups)
    found = [Breakdown(())] if total else []
    found += [Breakdown(columns("groups", entry)) for entry in entries]
    if not found:
        raise QueryError(
            "With "
            + argument("total", False)
            + " the table is empty. Give "
            + argument("groups")
            + "."
        )
    seen: set[object] = set()
    for one in found:
        if {one.name, frozenset(one.columns)} & seen:
            raise QueryError(f"The table has the breakdown {one.name!r} more than once.")
        seen |= {one.name, frozenset(one.columns)}
        for column in set(one.columns) & set(by):
            raise QueryError(f"{column.name} is in both by and groups. Leave it out of one.")
    return found


def scope_of(given: Scope, breakdowns: Sequence[Breakdown]) -> Scope:
    """A grouping set for each breakdown, crossed with the `by` columns."""
    further = list(dict.fromkeys(column for one in breakdowns for column in one.columns))
    if len(given.by) + len(further) > MOST_COLUMNS:
        raise QueryError(
            argument("by")
            + " and "
            + argument("groups")
            + f" take at most {MOST_COLUMNS} columns. Make two tables."
        )
    crossing = range(len(given.by))
    sets = [
        (*crossing, *(len(crossing) + further.index(column) for column in one.columns))
        for one in breakdowns
    ]
    return replace(given, by=(*given.by, *further), sets=tuple(sets))


class TableGroups:
    """The domains that a table shows, in its order: by the `by` columns, breakdown and group."""

    def __init__(
        self, keys: DomainKeys, scope: Scope, breakdowns: Sequence[Breakdown], by: int
    ) -> None:
        assert scope.sets
        self.breakdown: Ints = keys.set_numbers
        """Each domain's breakdown."""
        shown = [python_values(column) for column in keys.shown.columns]
        self.names: list[str | None] = []
        """Each domain's group, or None for the total and for a missing group."""
        order = np.zeros((max(map(len, scope.sets)) - by, keys.count), np.int64)
        for domain, number in enumerate(self.breakdown):
            places = scope.sets[number][by:]
            values = [shown[place][domain] for place in places]
            known = bool(values) and None not in values
            self.names.append(", ".join(map(spelling, values)) if known else None)
            order[: len(places), domain] = [keys.ranks[place][domain] for place in places]
        self.crossing: Ints = keys.combinations(by)
        """Each domain's place among the combinations of the `by` columns."""
        is_total = np.array([not one.columns for one in breakdowns])[self.breakdown]
        is_shown = is_total | np.array([name is not None for name in self.names], bool)
        ranked = np.lexsort([*order[::-1], self.breakdown, self.crossing])
        self.shown: Ints = ranked[is_shown[ranked]]
        self.keys = pa.table(
            [
                *keys.shown.columns[:by],
                pa.array([one.name for one in breakdowns]).take(self.breakdown),
                pa.array(self.names, pa.string()),
            ],
            [*key_names(keys.shown.column_names[:by], _OWN_NAMES), "breakdown", "group"],
        )
        """The keys of every domain, shown or not."""
