"""Kaplan and Meier's survival curve: the weighted product limit.

With W the weight of a time's events and N that of the rows at risk, S(t) = Π(1 − W/N). The
derivative of ln S(t) by a row's weight is Σ W/(N(N − W)) over the event times up to t at which
the row is at risk, less 1/(N − W) at its own time if it is an event by then.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, quotient
from sqlsurvey.basics.matching import python_value
from sqlsurvey.basics.notes import Note
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.options import read_options
from sqlsurvey.core.passes import together
from sqlsurvey.core.statistic import Plan, Statistic
from sqlsurvey.core.terms import Expression, Parameter, Term, ValidRows
from sqlsurvey.data.rows.columns import Column, one_column
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.statistics.risk_sets import FollowUp, RiskSets

USUAL_TIMES, MOST_TIMES = 100, 1000
_MOST_NUMBERS = 20_000_000
"""How many of the classes' weights under the replicates are in Python at once."""


def survival(time: object, event: object, times: object, options: Mapping[str, Any]) -> Plan:
    scope, settings = read_options(options)
    follow_up = FollowUp(one_column("time", time), one_column("event", event))
    if any(column.name.lower() in ("time", "at_risk", "events") for column in scope.by):
        raise QueryError(
            "The result has the columns time, at_risk and events. Give the group another name, "
            "as with " + argument("by", {"period": "time"}) + "."
        )
    valid = ValidRows(*follow_up.columns)
    curve = Survival(follow_up.event.name, valid, follow_up, _read_times(times))
    return Plan(scope, replace(settings, deff=None), [curve])


def _read_times(given: object) -> tuple[float, ...] | None:
    if given is None:
        return None
    times: list[Any] = list(given) if isinstance(given, Iterable) else [given]
    if not (0 < len(times) <= MOST_TIMES and all(is_number(t) and 0 <= t < np.inf for t in times)):
        raise QueryError(argument("times") + f" takes 1 to {MOST_TIMES:,} numbers from 0 up.")
    return tuple(sorted({float(python_value(time)) for time in times}))


@dataclass(frozen=True, eq=False)
class Survival(Statistic):
    follow_up: FollowUp
    times: tuple[float, ...] | None
    """With None, up to `USUAL_TIMES` of the event times are chosen."""
    name = "survival"
    interval = "loglog"

    @property
    def categories(self) -> tuple[Column, ...]:
        return self.follow_up.columns

    @property
    def scan_keys(self) -> tuple[Column, ...]:
        return ()

    async def fit(self, sample: DomainSample) -> Fit:
        self.follow_up.check(sample)
        valid = self.valid
        by_time = await sample.totals(without_scores=[valid.one], split_by=self.categories)
        risk, count = RiskSets(self.follow_up, by_time, valid), len(by_time.counts(valid))
        weights = by_time.by(risk.grouping).sum(valid.one)
        asked = _event_times(risk, weights) if self.times is None else np.array(self.times)
        times = risk.tied(asked)
        domains = np.repeat(np.arange(count), len(times))
        places = risk.up_to(domains, np.tile(times, count))
        intervals = np.searchsorted(times, risk.stop)

        def by_interval(amounts: Floats) -> Floats:
            """Domains by times: the sum since the previous time. A last column has the rest."""
            found = np.zeros((count, len(times) + 1))
            np.add.at(found, (risk.domain, intervals), amounts)
            return found

        def at_risk(amounts: Floats) -> Floats:
            later = np.cumsum(by_interval(amounts)[:, :0:-1], axis=1)[:, ::-1]
            return np.asarray(later + by_interval(amounts * np.isin(risk.stop, times))[:, :-1])

        values = _product_limit(risk, weights[:, None], places)[:, 0]
        is_past = (at_risk(1.0 * (weights != 0)).ravel() == 0) & (values != 0)
        values[is_past] = np.nan

        terms = self._scores_of_logs(sample, risk, weights, intervals, places.reshape(count, -1))
        each = await together(sample.totals(term, valid.one) for term in terms)
        logs = Linearized.stack([totals[term] for totals, term in zip(each, terms, strict=True)])
        logs = logs.take(np.arange(len(logs)).reshape(len(times), count).T.ravel())
        estimates = (logs * np.where(values == 1, 0, values)).with_values(values)
        if sample.replicate_count:
            deviations = await self._replicated(sample, risk, domains, places) - values[:, None]
            is_sure = np.isin(values, (0, 1))[:, None]
            estimates = replace(estimates, deviations=np.where(is_sure, 0, deviations))

        size = each[0].size(valid).take(domains)
        events = np.cumsum(by_interval(risk.n * risk.is_event)[:, :-1], axis=1)
        counts = {"at_risk": at_risk(risk.n), "events": events}
        trials = np.where(
            values == 0, _trials_at_the_end(risk, count)[domains], at_risk(risk.n).ravel()
        )
        is_whole = sample.reader.value(self.follow_up.stop).kind == "integer"
        shown = asked.astype(np.int64) if is_whole and not (asked % 1).any() else asked
        return Fit(
            estimates,
            size,
            domains,
            {name: pa.array(one.ravel().astype(np.int64)) for name, one in counts.items()},
            {Note.PAST_FOLLOW_UP: is_past & (size.n > 0)},
            keys={"time": pa.array(np.tile(shown, count))},
            trials=trials,
        )

    def _scores_of_logs(
        self, sample: DomainSample, risk: RiskSets, weights: Floats, intervals: Ints, places: Ints
    ) -> list[Term]:
        """For each time, the term that is a row's score of ln S. `places` is domains by times."""
        survivors, events = (one[:, 0, 0] for one in risk.single().of(weights[:, None]))
        steps = quotient(events, survivors * (survivors + events), 0)
        own = risk.while_at_risk(steps) - risk.at_own_time(quotient(1, survivors, 0))
        ended = Parameter("ended", risk.grouping, own)
        interval = Parameter("interval", risk.grouping, intervals.astype(float))
        text = "CASE WHEN {interval} <= {k} THEN {ended} ELSE {going} END"
        goings = (sample.parameter("going", one) for one in risk.running(np.add, steps)[places].T)
        return [
            self.valid.term(
                "log_survival", Expression(text, interval=interval, k=k, ended=ended, going=going)
            )
            for k, going in enumerate(goings)
        ]

    async def _replicated(
        self, sample: DomainSample, risk: RiskSets, domains: Ints, places: Ints
    ) -> Floats:
        """The estimates by replicates."""
        every, found = range(sample.replicate_count), []
        at_once = max(1, _MOST_NUMBERS // max(1, len(risk.n)))
        for first in every[::at_once]:
            some = tuple(every[first : first + at_once])
            term = Term(1, self.valid, sample.replicate_weight, replicates=some)
            totals = await sample.totals(without_scores=[term], split_by=self.categories)
            curves = _product_limit(risk, totals.by(risk.grouping).sum(term), places)
            found.append(np.where(totals.sum(term)[domains] == 0, np.nan, curves))
        return np.hstack(found)


def _product_limit(risk: RiskSets, weights: Floats, places: Ints) -> Floats:
    """The curves at some places, under each column of the classes' weights."""
    survivors, events = (one[:, 0] for one in risk.single().of(weights))
    return risk.running(np.multiply, quotient(survivors, survivors + events, 1))[places]


def _trials_at_the_end(risk: RiskSets, count: int) -> Floats:
    """Each domain's effective n, by Peto: the rows last at risk over the share that lasted.

    With no censoring this is the domain's n. Rows that were censored early tell nothing of the end.
    """
    survivors, events = (one[:, 0, 0] for one in risk.single().of(risk.n[:, None]))
    lasted = risk.running(np.multiply, quotient(survivors, survivors + events, 1))
    real = np.flatnonzero(events)
    domains, last = risk.event_domain[real], np.full(count, -1)
    np.maximum.at(last, domains, real)
    effective = quotient(survivors + events, lasted[np.arange(len(events)) + risk.event_domain], 0)
    return np.asarray(np.append(effective, 0)[last])


def _event_times(risk: RiskSets, weights: Floats) -> Floats:
    """Some of all the domains' event times, evenly by rank. With none, the last time followed."""
    times = np.unique(risk.stop[risk.is_event & (weights != 0)])
    if not len(times):
        return np.array([risk.stop[weights != 0].max(initial=0)])
    ranks = -(-np.arange(1, USUAL_TIMES + 1) * len(times) // USUAL_TIMES)
    return times[np.unique(ranks) - 1]
