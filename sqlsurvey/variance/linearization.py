"""Taylor linearisation: an estimate's variance is the design's variance of its scores' total."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from sqlsurvey.basics.arrays import Floats, Mask
from sqlsurvey.basics.notes import Note
from sqlsurvey.core import safeguards
from sqlsurvey.core.fit import Fit, Variance
from sqlsurvey.core.scan import Request, Scan
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.scores import Scores
from sqlsurvey.core.terms import EVERY_ROW
from sqlsurvey.core.weight_step import through_steps
from sqlsurvey.variance.response import response_covariances, response_variances
from sqlsurvey.variance.row_scores import RowScores, on_rows
from sqlsurvey.variance.singletons import Singletons
from sqlsurvey.variance.stage_variances import Scored, StageVariance, StageVariances
from sqlsurvey.variance.support import Support

_MOST_READ_AGAIN = 50
"""Terms in one scan that forms scores on the rows."""

Found = TypeVar("Found")


class Linearization:
    """The variance method for designs of strata and stages."""

    def __init__(self, scanner: Scanner, support: Support) -> None:
        self._scanner, self._support = scanner, support
        self._first = scanner.design.stages[0]
        self._singletons = singletons = Singletons(self._first, scanner.dataset.design.singleton)
        counts = [*support.counts_needed, *singletons.counts_needed]
        self._stages = StageVariances(scanner, counts, singletons.rule == "center")

    def variances(self, fits: Sequence[Fit]) -> list[Variance]:
        found = self._by_stage([_scored(fit) for fit in fits])
        doubtful = [self._has_lost_digits(*pair) for pair in zip(fits, found, strict=True)]
        found = self._formed_on_rows(found, doubtful)
        responses = response_variances(self._scanner, [one.responses for one in found])
        parts = zip(fits, found, doubtful, responses, strict=True)
        return [self._variance(*one) for one in parts]

    def covariances(self, fits: Sequence[Fit]) -> list[Floats]:
        # A rule for singletons treats each estimate by its own strata, and contrasts follow.
        made = [fit.contrast_of if self._singletons.rule != "zero" else None for fit in fits]
        fits = [one[1] if one else fit for one, fit in zip(made, fits, strict=True)]
        scanned = self._scanned([*map(_scored, fits)], every_pair=True)
        stages = _side_by_side(
            scanned, lambda scan, batch: self._stages.covariances(scan, [s.scores for s in batch])
        )
        found = map(self._covariance, fits, (scored for _, scored in scanned), stages)
        return [
            np.asarray(one[0] @ (one[0] @ matrix).T) if one else matrix
            for one, matrix in zip(made, found, strict=True)
        ]

    def _covariance(self, fit: Fit, scored: Scored, stages: Sequence[Floats]) -> Floats:
        rule, (first, *later) = self._singletons.rule, stages
        later += response_covariances(self._scanner, scored.responses)
        if rule != "zero":
            [found] = self._by_stage([_scored(fit)])
            if rule == "average":
                roots = np.sqrt(self._singletons.inflation(found))
                first *= np.outer(roots, roots)
            elif units := self._stages.units:
                first += sum(d @ d.T for d in self._singletons.distances(found, units))
        return np.asarray(first + sum(later))

    def _by_stage(self, wanted: Sequence[Scored]) -> list[StageVariance]:
        return _side_by_side(self._scanned(wanted), self._stages.variances)

    def _scanned(
        self, wanted: Sequence[Scored], every_pair: bool = False
    ) -> list[tuple[Scan, Scored]]:
        """For each set of estimates, a scan to compute on, and the scores after the weighting.

        Usually that is the scan that the estimates came from.
        """
        scanner = self._scanner
        forms: list[Scores | RowScores] = []
        requests = []
        for one in wanted:
            terms, keys = one.scores.terms, tuple(dict.fromkeys(one.scores.keys + one.rows.keys))
            form: Scores | RowScores = one.scores
            request = Request(terms or (EVERY_ROW.one,), one.rows.terms, keys, (terms,))
            if scanner.element_sampling and not scanner.earlier_scan(request):
                formed = on_rows(one.scores, scanner.scans([Request(keys=keys)])[0])
                if 0 < len(formed.terms) < len(terms):
                    form, terms = formed, formed.terms
                    together = (terms,) if every_pair else tuple((term,) for term in terms)
                    request = replace(request, terms=terms, together=together)
            forms.append(form)
            requests.append(request)
        found = []
        for one, form, scan in zip(wanted, forms, scanner.scans(requests), strict=True):
            scores = form if isinstance(form, Scores) else form.scores(scan)
            scores, responses = through_steps(scores, scanner.dataset.steps, scan)
            found.append((scan, replace(one, scores=scores, responses=responses)))
        return found

    def _has_lost_digits(self, fit: Fit, found: StageVariance) -> Mask:
        """Where a variance is the small difference of large sums."""
        variance = np.abs(found.components.sum(axis=0))
        lost = variance * safeguards.MOST_SQUARES_LOSS < found.gross
        # A ratio of two terms has been centred already where that was needed.
        if len(found.scores.terms) > 2:
            lost |= np.sqrt(variance) * safeguards.MOST_SCORES_LOSS < found.scores.gross_total()
        # In a domain of one unit, the scores of anything but a total do add up to 0.
        return np.asarray(lost & ((found.counts["units"] > 1) | fit.is_total | self._is_adjusted))

    def _formed_on_rows(
        self, found: Sequence[StageVariance], doubtful: Sequence[Mask]
    ) -> list[StageVariance]:
        """Find the doubtful variances again, from scores that are formed row by row."""
        found = [replace(one, components=one.components.copy()) for one in found]
        waiting = [(one, np.flatnonzero(mask)) for one, mask in zip(found, doubtful, strict=True)]
        work = []
        while waiting:
            one, estimates = waiting.pop()
            if not len(estimates):
                continue
            scores = one.scores.take(estimates)
            [scan] = self._scanner.scans([Request(keys=scores.keys)])
            formed = on_rows(scores, scan)
            if len(formed.terms) > _MOST_READ_AGAIN:
                waiting += [(one, half) for half in np.array_split(estimates, 2)]
                continue
            one.components[:, estimates] = 0
            if formed.terms:
                work.append((one, estimates, formed))
        scans = self._scanner.scans(
            [
                Request(f.terms, (), f.grouping.keys, tuple((t,) for t in f.terms), finished=True)
                for _, _, f in work
            ]
        )
        again = [
            (scan, Scored(formed.scores(scan), Scores(formed.size), "scores formed on the rows"))
            for scan, (_, _, formed) in zip(scans, work, strict=True)
        ]
        for (one, estimates, _), better in zip(
            work, _side_by_side(again, self._stages.variances), strict=True
        ):
            one.components[:, estimates] = better.components
        return found

    def _variance(
        self, fit: Fit, found: StageVariance, formed_on_rows: Mask, of_response: Floats | float
    ) -> Variance:
        components, unknown = self._with_singletons(fit, found)
        components[-1] += of_response
        components[:, unknown] = np.nan
        notes = {Note.ONLY_SINGLETONS: unknown}
        units = found.counts["units"]

        # Scores carry the rounding of the totals that they are made of. Formed on the rows they
        # have only that of their slopes, which averages out over the units.
        gross = found.scores.gross_total()
        of_controls = np.maximum(gross - fit.estimates.scores.gross_total(), 0) * self._is_adjusted
        in_sums = safeguards.SUM_ROUNDING * gross
        in_slopes = in_sums + safeguards.SOLVING_ROUNDING * of_controls
        noise = np.where(formed_on_rows, in_slopes**2 / np.maximum(units, 1), in_sums**2)
        controlled = of_controls * safeguards.MOST_SCORES_LOSS > gross
        fixed = (np.abs(components) <= noise).all(axis=0) & controlled
        notes[Note.FIXED_BY_TOTALS] = fixed & (fit.is_total | (units > 1))

        return self._support.variance(
            fit, found.counts, components, noise, notes, self._stages.pairwise
        )

    def _with_singletons(self, fit: Fit, found: StageVariance) -> tuple[Floats, Mask]:
        """The components under the rule for singletons, and a mask of the unknown variances.

        The rule treats each estimate by its own strata. A contrast takes the estimates as so
        treated, so that its variance is cᵀVc.
        """
        singletons, components = self._singletons, found.components
        if singletons.rule == "zero":
            return components, np.zeros(len(fit), bool)
        coefficients, origin = fit.contrast_of or (None, fit)
        treated = found if coefficients is None else self._by_stage([_scored(origin)])[0]
        if singletons.rule == "center" and (units := self._stages.units):
            for distances in singletons.distances(treated, units):
                taken = distances if coefficients is None else coefficients @ distances
                components[0] += (taken**2).sum(axis=1)
        elif coefficients is None:
            components[0] *= singletons.inflation(treated)
        else:
            inflated = origin.estimates * np.sqrt(singletons.inflation(treated))
            scaled = replace(fit, estimates=inflated.combined(coefficients))
            first = self._by_stage([_scored(scaled)])
            [first_again] = self._formed_on_rows(first, [self._has_lost_digits(scaled, first[0])])
            components[0] = first_again.components[0]
        unknown = singletons.unknown(treated)
        return components, unknown if coefficients is None else abs(coefficients) @ unknown > 0

    @property
    def _is_adjusted(self) -> bool:
        return bool(self._scanner.dataset.steps)


def _scored(fit: Fit) -> Scored:
    return Scored(fit.estimates.scores, fit.size.rows, fit.title)


def _side_by_side(
    scanned: Sequence[tuple[Scan, Scored]], work: Callable[[Scan, list[Scored]], list[Found]]
) -> list[Found]:
    """Sets of estimates on the same scan, and of the same size, share their queries."""
    batches: dict[tuple[Scan, int], list[int]] = defaultdict(list)
    for number, (scan, one) in enumerate(scanned):
        batches[scan, one.scores.size].append(number)
    found: dict[int, Found] = {}
    for (scan, _), numbers in batches.items():
        found |= zip(numbers, work(scan, [scanned[number][1] for number in numbers]), strict=True)
    return [found[number] for number in range(len(scanned))]
