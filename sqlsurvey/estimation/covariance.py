"""The covariances of a result's rows. After its call has ended, the data is read again."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.core.fit import chosen
from sqlsurvey.core.passes import ask, run_together, together
from sqlsurvey.errors import QueryError
from sqlsurvey.estimation.origin import Origin, Shown, shown_by_statistic, values_of
from sqlsurvey.estimation.run import Run
from sqlsurvey.estimation.same_data import require_same_data
from sqlsurvey.inference.rubin import pooled_covariance

MOST_ROWS = 5_000
"""The most estimates that a full matrix of covariances is made for."""


def covariance(origin: Origin) -> Floats:
    """The covariance matrix of a result's rows, with NaN where `se` is null."""
    return run_together([covariance_of(origin)])[0]


def require_few_rows(size: int) -> None:
    if size > MOST_ROWS:
        raise QueryError(
            f"The result has {size:,} rows, and covariance takes at most {MOST_ROWS:,}. "
            "Ask for fewer domains, or use contrast."
        )


async def covariance_of(origin: Origin) -> Floats:
    """`covariance`, from queries that are shared with other work on the same call."""
    shown, size = shown_by_statistic(origin), len(origin.order)
    require_few_rows(size)
    if not shown:
        return np.zeros((0, 0))
    if copies := origin.copies():
        estimates = np.array([values_of(copy) for copy in copies])
        sampling = copies[: origin.dataset.sampling_variances]
        matrix = pooled_covariance(estimates, await together(map(covariance_of, sampling)))
        # A model's exp() was taken after pooling, and so its se differs a little from these.
        se = origin.by_row(one.variance.se for one in origin.estimated)
        scale = quotient(se, np.sqrt(np.diag(matrix)), 0)
        return np.asarray(matrix * np.outer(scale, scale))
    matrix = await ask(_covariances, (origin, shown))
    se = np.concatenate([s.estimated.variance.se[s.estimates] for s in shown])
    # The variances were taken with more care for rounding, and the rest must agree with them.
    matrix = np.where(np.outer(se, se) == 0, 0, (matrix + matrix.T) / 2 + 0 * np.outer(se, se))
    np.fill_diagonal(matrix, se**2)
    order = np.argsort(np.concatenate([one.rows for one in shown]))
    return np.asarray(matrix[np.ix_(order, order)] + 0.0)


def _covariances(asked: Sequence[tuple[Origin, Sequence[Shown]]]) -> list[Floats]:
    """The covariances of some rows of each origin. Those of one open call share a run."""
    alike: dict[object, list[int]] = defaultdict(list)
    for number, (origin, _) in enumerate(asked):
        alike[origin.scanner or number].append(number)
    found: dict[int, Floats] = {}
    for numbers in alike.values():
        own = [asked[number] for number in numbers]
        first = own[0][0]
        with Run.open(first.dataset, first.plan, first.scanner) as run:
            sample = replace(run.samples[0], keys=())
            run_together(require_same_data(sample, *one) for one in own)
            fits = [chosen([(s.estimated.fit, s.estimates) for s in shown]) for _, shown in own]
            found |= zip(numbers, run.method.covariances(fits), strict=True)
    return [found[number] for number in range(len(asked))]
