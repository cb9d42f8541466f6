"""Contrasts and other functions of a result's rows.

A result keeps its scores but none of the engine's tables, so after its call has ended these read
the rows once more.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints, quotient, sorted_once
from sqlsurvey.basics.notes import Note, Notes
from sqlsurvey.core.changed_data import require_unchanged
from sqlsurvey.core.dataset import Scope
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit, SampleSize, chosen
from sqlsurvey.core.groups import Domains
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.scores import ClassTotals, Matrix, Scores, rows_of
from sqlsurvey.core.statistic import Plan, Statistic
from sqlsurvey.core.terms import EVERY_ROW
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.estimation.estimated import Estimated
from sqlsurvey.estimation.origin import Origin, Shown, shown_by_statistic
from sqlsurvey.estimation.pooling import derived
from sqlsurvey.estimation.result import estimate_further
from sqlsurvey.estimation.same_data import require_same_data
from sqlsurvey.inference.comparisons import Comparisons
from sqlsurvey.inference.intervals import read_interval

_OfRows = Callable[[Sequence[Linearized]], Linearized]


def contrasts(origin: Origin, asked: Comparisons, interval: str) -> Origin:
    """Estimate contrasts of a result's rows."""
    plan, shown, matrix = origin.plan, shown_by_statistic(origin), asked.coefficients
    # Contrasts that take rows of the same statistics share their scans.
    takes = np.array([np.diff(matrix[:, one.rows].indptr) > 0 for one in shown]).T
    alike: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for number, taken in enumerate(takes):
        alike[tuple(np.flatnonzero(taken))].append(number)
    tested = 1 if interval == "log" else 0
    settings = replace(plan.settings, test_value=tested, deff=None, reliability=None)
    plan = Plan(
        Scope(where=plan.scope.where), settings, (), read_interval(interval), plan.remarks, True
    )

    def work(copy: Origin) -> Origin:
        own = shown_by_statistic(copy)
        statistics = [
            _Contrasts(
                "contrast", EVERY_ROW, copy, [own[n] for n in taken], asked.take(np.array(numbers))
            )
            for taken, numbers in alike.items()
        ]
        return estimate_further(copy, replace(plan, statistics=statistics))

    return replace(derived(origin, work), order=np.argsort(np.concatenate(list(alike.values()))))


def across_rows(
    origin: Origin, label: str, function: _OfRows, is_total: bool
) -> tuple[Estimated, str]:
    """Estimate, for each domain, a function of some statistics' estimates in any domains.

    `is_total` is True if the function is a weighted sum of totals. Also gives the SQL that ran.
    """
    found = derived(origin, lambda copy: _across_rows(copy, label, function, is_total))

    def by_domain(one: Estimated) -> Estimated:
        fit = replace(one.fit, domains=np.arange(origin.keys.count))
        return replace(one, fit=fit, imputations=[by_domain(copy) for copy in one.imputations])

    return by_domain(found.estimated[0]), found.sql


def _across_rows(origin: Origin, label: str, function: _OfRows, is_total: bool) -> Origin:
    fits, count = [one.fit for one in origin.estimated], origin.keys.count
    origin = replace(origin, order=np.arange(count * len(fits)))
    # Given scores that are 1 on their own row, the function's scores are its slopes on the rows.
    rows = ClassTotals(EVERY_ROW.one, Domains(), np.zeros(len(origin.order)))
    places = [n * count + np.argsort(fit.domain_numbers) for n, fit in enumerate(fits)]
    every = replace(Linearized.stack([fit.estimates for fit in fits]), scores=Scores.of(rows))
    found = function([every.take(place) for place in places])
    slopes = found.scores.slopes.get(rows, Matrix((count, len(origin.order))))
    takes = abs(slopes) + sum(Scores.of(rows).take(place).slopes[rows] for place in places)
    asked = Comparisons(takes, {}, {}, np.arange(count))
    statistic = _Function(
        label, EVERY_ROW, origin, shown_by_statistic(origin), asked, found, slopes, is_total
    )
    plan = replace(origin.plan, scope=Scope(where=origin.plan.scope.where), statistics=[statistic])
    return estimate_further(origin, plan)


@dataclass(frozen=True, eq=False)
class _Contrasts(Statistic):
    """Weighted sums of a result's rows."""

    origin: Origin
    taken: Sequence[Shown]
    asked: Comparisons
    name = "contrast"

    @property
    def columns(self) -> list[Column]:
        return [column for one in self.taken for column in one.estimated.statistic.columns]

    @property
    def categories(self) -> tuple[Column, ...]:
        theirs = (c for one in self.taken for c in one.estimated.statistic.categories)
        return tuple(dict.fromkeys([*self.origin.plan.scope.by, *theirs]))

    @property
    def scan_keys(self) -> tuple[Column, ...]:
        return tuple(dict.fromkeys(c for s in self.taken for c in s.estimated.statistic.scan_keys))

    async def fit(self, sample: DomainSample) -> Fit:
        blocks = [self.asked.coefficients[:, one.rows] for one in self.taken]
        used = [sorted_once(block.indices) for block in blocks]
        in_use = [
            Shown(s.estimated, s.rows[u], s.estimates[u])
            for s, u in zip(self.taken, used, strict=True)
        ]
        rows = chosen([(one.estimated.fit, one.estimates) for one in in_use])
        coefficients = sparse.hstack([b[:, u] for b, u in zip(blocks, used, strict=True)], "csr")
        keys = (*rows.size.rows.keys, *rows.estimates.scores.keys)
        sample = replace(sample, keys=tuple(dict.fromkeys(keys)))
        await require_same_data(sample, self.origin, in_use)
        # An entry of 0, as a trend's middle group has, counts towards `n` and nothing else.
        members = coefficients.copy()
        members.data[:] = 1
        size = await _sample_size(sample, rows.size.rows.combined(members))
        coefficients.eliminate_zeros()
        places = np.concatenate([one.rows for one in in_use])
        estimates, coefficients, notes = self._combined(rows.estimates, coefficients, places)
        earlier, origin = rows.contrast_of or (sparse.eye_array(len(rows), format="csr"), rows)
        degrees = np.concatenate([one.estimated.variance.df[one.estimates] for one in in_use])
        return Fit(
            estimates,
            size,
            np.zeros(len(estimates), np.int64),
            self.asked.columns,
            notes,
            keys=self.asked.keys,
            is_total=rows.is_total and not self.asked.ratios,
            contrast_of=(coefficients @ earlier, origin),
            least_df=_least(coefficients, degrees),
        )

    def _combined(
        self, rows: Linearized, coefficients: Matrix, places: Ints
    ) -> tuple[Linearized, Matrix, Notes]:
        """The contrasts of the rows that are used, their slopes on those rows, and any notes."""
        return combined(rows, coefficients, self.asked.ratios)


@dataclass(frozen=True, eq=False)
class _Function(_Contrasts):
    """Any function of a result's rows, whose values and slopes have been worked out."""

    found: Linearized
    slopes: Matrix
    is_total: bool
    name = "expression"

    async def fit(self, sample: DomainSample) -> Fit:
        return replace(await super().fit(sample), is_total=self.is_total)

    def _combined(
        self, rows: Linearized, coefficients: Matrix, places: Ints
    ) -> tuple[Linearized, Matrix, Notes]:
        slopes = self.slopes[:, places]
        notes = {Note.PART_UNDEFINED: np.isnan(self.found.values)}
        return replace(self.found, scores=rows.scores.combined(slopes)), slopes, notes


def combined(
    rows: Linearized, coefficients: Matrix, divide: bool
) -> tuple[Linearized, Matrix, Notes]:
    """Weighted sums of the rows or ratios of such sums, their slopes on the rows, and notes."""
    sums = rows.combined(coefficients)
    notes = {Note.PART_UNDEFINED: np.isnan(sums.values)}
    if not divide:
        return sums, coefficients, notes
    tops, bottoms = coefficients.maximum(0), (-coefficients).maximum(0)
    bottom = rows.combined(bottoms)
    ratios = rows.combined(tops) / bottom
    slopes = tops - bottoms * np.nan_to_num(ratios.values)[:, None]
    slopes = Matrix(slopes * np.nan_to_num(quotient(1, bottom.values))[:, None])
    return ratios, slopes, notes | {Note.ZERO_DENOMINATOR: bottom.values == 0}


def _least(coefficients: Matrix, numbers: Floats) -> Floats:
    """For each contrast, the least of the numbers that belong to the rows that it takes."""
    least = np.full(coefficients.shape[0], np.inf)
    np.minimum.at(least, rows_of(coefficients), numbers[coefficients.indices])
    return least


async def _sample_size(sample: DomainSample, rows: Scores) -> SampleSize:
    """The sample size of each contrast.

    Where a contrast takes several variables in one group, the variable with most rows counts.
    """
    scan = (await sample.totals(without_scores=rows.terms, split_by=rows.keys)).scan
    n = weight = Matrix((rows.size, scan.groups.count))
    for totals, slopes in rows.slopes.items():
        members = scan.groups.members(totals.grouping)
        require_unchanged(members.shape[0] == slopes.shape[1])
        taken, counts = (slopes @ members).sign(), scan.counts(totals.term.valid)
        more = Matrix(taken * counts) > n
        n = n.maximum(taken * counts)
        weight = weight - weight * more + more * scan.sums(totals.term)
    return SampleSize(n.sum(axis=1), weight.sum(axis=1), rows)
