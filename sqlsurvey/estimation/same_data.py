"""Refuse to work further on a result if its data has changed since it was estimated."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sqlsurvey.basics.matching import records
from sqlsurvey.core.changed_data import require_unchanged
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit, chosen
from sqlsurvey.core.passes import together
from sqlsurvey.core.safeguards import SAME_DATA, SAME_VARIANCE
from sqlsurvey.core.terms import Expression
from sqlsurvey.estimation.domains import domain_keys
from sqlsurvey.estimation.origin import Origin, Shown

_FEW_TERMS = 12
"""Up to this many terms are totalled by unit, so that the variance needs no scan of its own."""


async def require_same_data(sample: DomainSample, origin: Origin, shown: Sequence[Shown]) -> None:
    """Take some rows' totals and variances again, and refuse any change in them or the domains."""
    if sample.scanner is origin.scanner:
        return

    async def compare(fit: Fit) -> None:
        scores, rows = fit.estimates.scores, fit.size.rows
        # A total's last digits vary with the threads, in proportion to the sizes of its terms.
        sizes = {
            term: term
            if term.value == 1
            else replace(term, value=Expression("abs({y})", y=term.value))
            for term in (*scores.terms, *rows.terms)
        }
        ready = scores.terms if len(scores.terms) <= _FEW_TERMS else ()
        plain, keys = [*sizes, *sizes.values()], scores.keys + rows.keys
        now = await sample.totals(*ready, without_scores=plain, split_by=keys)
        for then in (*scores.slopes, *rows.slopes):
            values, size = map(now.by(then.grouping).sum, (then.term, sizes[then.term]))
            require_unchanged(len(values) == len(then.values))
            require_unchanged(not np.any(np.abs(values - then.values) > SAME_DATA * np.abs(size)))

    await together(compare(chosen([(one.estimated.fit, one.estimates)])) for one in shown)
    scope = origin.plan.scope
    keys = domain_keys(scope, sample.scanner.groups)
    if scope.by:
        # Other imputations may have brought further domains.
        own = origin.keys.shown.take(np.sort(np.concatenate(origin.keys.places)))
        require_unchanged(keys.shown.equals(own) or records(keys.shown) == records(own))
    if not origin.dataset.replicates:  # A result keeps its replicates' estimates.
        await together(_require_same_variances(sample, one) for one in shown)


async def _require_same_variances(sample: DomainSample, shown: Shown) -> None:
    """Changed cluster or stratum ids leave every total the same, but change the variances."""
    se = shown.estimated.variance.se
    fit = shown.estimated.fit
    unknown = np.any([np.isnan(se), fit.size.n == 0, *fit.estimates.unscored.values()], axis=0)
    known = shown.estimates[~unknown[shown.estimates]]
    if len(known):
        now = await sample.variance(chosen([(shown.estimated.fit, known)]))
        then = se[known] ** 2
        change = np.abs(now.components.sum(axis=0) - then)
        own = shown.estimated.fit.variance  # A statistic may know of more rounding in its scores.
        noise = np.fmax(now.noise, own.noise[known]) if own else now.noise
        require_unchanged(bool(np.all(change <= SAME_VARIANCE * then + 2 * noise)))
