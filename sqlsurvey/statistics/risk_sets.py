"""The rows at risk at each event time, from a scan that has the times among its keys."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, Mask, floats
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.groups import Domains, Key
from sqlsurvey.core.scores import Matrix
from sqlsurvey.core.terms import ValidRows
from sqlsurvey.core.totals import Totals
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.errors import DataError, QueryError, counted

MOST_TIMES = 500_000
"""Distinct times."""
MOST_CLASSES = 4_000_000
"""Combinations of a time with a domain and with the levels of categorical predictors."""
_SAME_TIME = 1e-9
"""Times this close are tied, as 60.3 − 60 and 0.3 are. For times below 1 the gap is relative."""
_ROUND = "Round the time, as to days or months"


@dataclass(frozen=True)
class FollowUp:
    """The columns that say how long each row was followed, and how that ended."""

    stop: Column
    event: Column
    start: Column | None = None
    strata: tuple[Column, ...] = ()

    @property
    def times(self) -> tuple[Column, ...]:
        return (self.start, self.stop) if self.start else (self.stop,)

    @property
    def columns(self) -> tuple[Column, ...]:
        return (*self.strata, *self.times, self.event)

    def check(self, sample: DomainSample) -> None:
        """Refuse other types than numbers, and too many times, before any full pass."""
        if sample.reader.value(self.event).kind == "text":
            name = self.event.name
            raise DataError(f"The event {name} is text. Write a condition, as in {name} = 'Yes'.")
        for column in (*self.times, self.event):
            sample.reader.number(column)
        if sample.has_more_values(self.times, MOST_TIMES):
            raise QueryError(f"{self.stop.name} has over {MOST_TIMES:,} values. {_ROUND}.")


class RiskSets:
    """Classes of rows that share their times and their event, and the distinct event times.

    Event times are numbered in order within each stratum. A stratum is a domain, or a part of one.
    """

    def __init__(
        self, follow_up: FollowUp, totals: Totals, valid: ValidRows, keys: Sequence[Key] = ()
    ) -> None:
        """`totals` are by domain. `keys` are any further columns that keep classes apart."""
        groups, domains = totals.groups, totals.grouping
        self.grouping = Domains(tuple(dict.fromkeys([*domains.keys, *keys, *follow_up.columns])))
        members = groups.members(self.grouping)
        if members.shape[0] > MOST_CLASSES:
            raise QueryError(
                f"The times, domains and levels make {members.shape[0]:,} combinations, and "
                f"{MOST_CLASSES:,} is the most. {_ROUND}."
            )
        self.example: Ints = members.indices[members.indptr[:-1]]
        """One of each class's groups."""
        self.n = totals.by(self.grouping).counts(valid)

        def values(column: Column) -> Floats:
            found = groups.categories(column, self.example)[0]
            if pa.types.is_float32(found.type) or pa.types.is_decimal(found.type):
                found = found.cast(pa.string())  # So that 0.1 stays 0.1.
            return floats(found, np.nan)

        times, event = [*map(values, follow_up.times)], values(follow_up.event)
        self._times = np.unique(times)
        self.stop = self.tied(times[-1])
        start = self.tied(times[0]) if follow_up.start else np.full(len(event), -np.inf)
        _require_possible(follow_up, self.n, start, self.stop, event)
        self.domain = domains.classify(groups)[0][self.example]
        strata, count = Domains((*domains.keys, *follow_up.strata)).classify(groups)
        self.stratum = strata[self.example]
        is_known = (start < self.stop) & ~np.isnan(event)
        self.is_event = is_known & (event == 1)

        self._distinct = np.unique(self.stop[self.is_event])
        self._codes, firsts = np.unique(
            self._code(self.stratum, self.stop)[self.is_event], return_index=True
        )
        self.event_domain = self.domain[self.is_event][firsts]
        """Each event time's domain."""
        self._bounds = np.searchsorted(self._codes, self._code(np.arange(count + 1), -np.inf))
        self._until = self._passed(self.stratum, self.stop)
        self._since = np.where(is_known, self._passed(self.stratum, start), self._until)
        """A class is at risk at the event times from this one up to, but not with, `_until`."""
        self.own_time = np.where(self.is_event, self._until - 1, -1)
        """The number of the event time of a class of events."""

    def tied(self, times: Floats) -> Floats:
        """Each time, or the least of the data's times that differ from it only by rounding."""
        known = np.append(self._times, np.inf)
        slack = _SAME_TIME * np.minimum(np.abs(times), 1)
        nearest = known[np.searchsorted(self._times, times - slack)]
        return np.where(nearest <= times + slack, nearest, times)

    def totalling(
        self, classes: Ints, places: Ints, columns: Ints, shape: tuple[int, int]
    ) -> "RiskSums":
        """A linear map from a matrix of values to several sums over each time's risk set.

        Each entry of the three arrays adds one row of values to one sum.

        Args:
            classes: The class whose times at risk the entry takes.
            places: The sum that the entry adds to.
            columns: The row of values that the entry adds.
            shape: How many sums there are, and how many rows of values.
        """
        width, size = shape[0], (len(self._codes) * shape[0], shape[1])

        def scattered(times: Ints, is_used: Mask) -> Matrix:
            used = is_used[classes]
            rows = times[classes[used]] * width + places[used]
            return Matrix((np.ones(len(rows)), (rows, columns[used])), size)

        survives_until = self._until - self.is_event
        survives = survives_until > self._since
        enters_late = survives & (self._since > self._bounds[self.stratum])
        changes = scattered(survives_until - 1, survives) - scattered(self._since - 1, enters_late)
        return RiskSums(changes, scattered(self.own_time, self.is_event), width, self._bounds)

    def single(self) -> "RiskSums":
        """`totalling` for one number for each class."""
        every = np.arange(len(self.n))
        return self.totalling(every, 0 * every, every, (1, len(every)))

    def running(self, operation: np.ufunc, values: Floats) -> Floats:
        """Sums or products of a value for each event time, to be read with `up_to`."""
        found = np.full(
            (len(values) + len(self._bounds), *values.shape[1:]), operation.identity, float
        )
        for stratum in np.flatnonzero(np.diff(self._bounds)):
            first, last = self._bounds[stratum : stratum + 2]
            found[first + stratum + 1 : last + stratum + 1] = operation.accumulate(
                values[first:last]
            )
        return found

    def up_to(self, strata: Ints, times: Floats) -> Ints:
        """The places in a result of `running` that take in every event up to some times."""
        return self._passed(strata, times) + strata

    def while_at_risk(self, values: Floats) -> Floats:
        """For each class, the sum of a value for each event time at which it is at risk."""
        sums = self.running(np.add, values)
        return np.asarray(sums[self._until + self.stratum] - sums[self._since + self.stratum])

    def at_own_time(self, values: Floats) -> Floats:
        """For each class of events its own time's value, and 0 for the other classes."""
        return np.concatenate([values, np.zeros((1, *values.shape[1:]))])[self.own_time]

    def _code(self, strata: Ints, times: Floats | float) -> Ints:
        return strata * (len(self._distinct) + 1) + np.searchsorted(self._distinct, times, "right")

    def _passed(self, strata: Ints, times: Floats) -> Ints:
        return np.searchsorted(self._codes, self._code(strata, times), "right")


@dataclass(frozen=True)
class RiskSums:
    """Sums over the rows at risk at each event time."""

    changes: Matrix
    of_events: Matrix
    width: int
    bounds: Ints

    def of(self, values: Floats) -> tuple[Floats, Floats]:
        """The sums over the rows that survive each event time, and over that time's events.

        Both have the axes: event time, sum, and column of `values`, such as a replicate.
        """
        shape = (self.bounds[-1], self.width, values.shape[1])
        survivors = np.asarray(self.changes @ values).reshape(shape)
        for first, last in pairwise(np.unique(self.bounds)):
            survivors[first:last] = np.cumsum(survivors[first:last][::-1], axis=0)[::-1]
        return survivors, np.asarray(self.of_events @ values).reshape(shape)


def _require_possible(
    follow_up: FollowUp, n: Floats, start: Floats, stop: Floats, event: Floats
) -> None:
    name, begins = follow_up.event.name, follow_up.start or follow_up.stop
    faults = {
        f"The time {begins.name} is negative": (start if follow_up.start else stop) < 0,
        f"The time {follow_up.stop.name} is not after {begins.name}": stop <= start,
        f"The event {name} is neither 0 nor 1": (event != 0) & (event != 1),
    }
    for number, (fault, classes) in enumerate(faults.items()):
        if rows := int(n[classes].sum()):
            advice = f"Write a condition, as in {name} = 2" if number == 2 else "Make those NULL"
            raise DataError(f"{fault} on {counted(rows, 'row')}. {advice}.")
