"""Pool what a call found in each imputation."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import floats
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.fit import SampleSize, ScoreMoments
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.scores import Scores
from sqlsurvey.estimation.aligning import MEASURED, aligned
from sqlsurvey.estimation.common_domains import common_domains, common_levels
from sqlsurvey.estimation.estimated import Estimated
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.inference.rubin import any_notes, pooled_variance
from sqlsurvey.inference.table import nullable


def derived(origin: Origin, work: Callable[[Origin], Origin]) -> Origin:
    """Estimate something from a result's rows: in each imputation, if they are pooled."""
    if not origin.imputations:
        return work(origin)
    return pooled(origin.dataset, [work(copy) for copy in origin.copies()])


def pooled(dataset: Dataset, copies: Sequence[Origin]) -> Origin:
    """The pooled rows, in order by domain, given the same plan's rows in each imputation."""
    levels = common_levels([copy.levels for copy in copies])
    before = [copy.keys for copy in copies]
    keys = common_domains(before)
    estimated = [
        _pooled(aligned(same, before, keys, levels), dataset.sampling_variances)
        for same in zip(*(copy.estimated for copy in copies), strict=True)
    ]
    order = np.argsort(np.concatenate([one.fit.domain_numbers for one in estimated]), kind="stable")
    sql = copies[0].sql
    if copies[1].sql is not sql:  # They did not share their scans.
        sql = "\n\n".join(f"-- Imputation {n}\n{copy.sql}" for n, copy in enumerate(copies, 1))
    own = [
        replace(copy, keys=found, estimated=()) for copy, found in zip(copies, keys, strict=True)
    ]
    return Origin(dataset, copies[0].plan, keys[0], estimated, order, levels, sql, own)


@np.errstate(over="ignore", invalid="ignore")
def _pooled(copies: Sequence[Estimated], sampling_variances: int) -> Estimated:
    fits = [copy.fit for copy in copies]
    first, each = fits[0], np.array([fit.estimates.values for fit in fits])
    # Where they are all the same, their mean must be that very number.
    values, size = each[0] + (each - each[0]).mean(axis=0), len(first)
    n, weighted_n = np.mean([[fit.size.n, fit.size.weighted_n] for fit in fits], axis=0)
    columns = dict(first.columns)
    for name in MEASURED & columns.keys():
        mean = np.mean([floats(fit.columns[name], np.nan) for fit in fits], axis=0)
        columns[name] = pa.array(np.rint(mean).astype(int)) if name == "n_level" else nullable(mean)
    moments = [fit.moments for fit in fits if fit.moments]
    fit = replace(
        first,
        estimates=Linearized(values, Scores(size), np.zeros((size, 0)), np.abs(values)),
        size=SampleSize(np.floor(n + 0.5), weighted_n, Scores(size)),
        columns=columns,
        notes=any_notes([fit.notes for fit in fits]),
        moments=_mean_moments(moments) if moments else None,
        variance=None,
        limits=None,
        remarks=tuple(
            r if all(r in f.remarks for f in fits) else f"{r} (first imputation)"
            for r in first.remarks
        ),
        # The mean of p(1 − p) and the variance of p add up to the pooled p(1 − p).
        row_variance=np.mean([fit.variance_of_a_row for fit in fits], axis=0) + each.var(axis=0),
    )
    counted = [copy.counted for copy in copies if copy.counted is not None]
    return replace(
        copies[0],
        fit=fit,
        variance=pooled_variance(each, [copy.variance for copy in copies[:sampling_variances]]),
        counted=np.mean(counted, axis=0) if len(counted) == len(copies) else None,
        imputations=copies,
    )


def _mean_moments(moments: Sequence[ScoreMoments]) -> ScoreMoments:
    parts = zip(*(vars(one).values() for one in moments), strict=True)
    return ScoreMoments(*(np.mean(part, axis=0) for part in parts))
