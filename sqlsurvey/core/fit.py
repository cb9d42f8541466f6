"""A statistic's estimates (`Fit`), and the `Variance` that a variance method finds for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints, Mask
from sqlsurvey.basics.notes import Note, Notes
from sqlsurvey.core.linearized import Linearized, stack_notes
from sqlsurvey.core.scores import Matrix, Scores


@dataclass(frozen=True, eq=False)
class SampleSize:
    """The valid rows that each estimate rests on."""

    n: Floats
    """How many of the rows have a positive weight."""
    weighted_n: Floats
    rows: Scores
    """The valid rows, as the scores of their count. The strata and units that hold those rows
    decide the degrees of freedom."""

    @classmethod
    def stack(cls, parts: Sequence["SampleSize"]) -> "SampleSize":
        return cls(
            np.concatenate([part.n for part in parts]),
            np.concatenate([part.weighted_n for part in parts]),
            Scores.stack([part.rows for part in parts]),
        )

    def take(self, estimates: Ints) -> "SampleSize":
        return SampleSize(self.n[estimates], self.weighted_n[estimates], self.rows.take(estimates))

    def combined(self, members: Matrix) -> "SampleSize":
        """The sizes of unions of estimates that share no rows, given a matrix of 0 and 1."""
        return SampleSize(members @ self.n, members @ self.weighted_n, self.rows.combined(members))


@dataclass(frozen=True, eq=False)
class ScoreMoments:
    """For a design effect: the moments of the scores u over each estimate's valid rows."""

    total: Floats
    """Σ w·u"""
    squares: Floats
    """Σ w·(u − ū)²"""
    sample_n: float
    """How many rows of the whole sample are valid for the variable, in the domain or not."""
    sample_weight: float
    """The sum of their weights."""


@dataclass(frozen=True, eq=False)
class Variance:
    """The sampling variance of some estimates."""

    components: Floats
    """Stages by estimates. NaN where there is no variance to be had."""
    df: Floats
    noise: Floats
    """A variance below this can't be told from rounding."""
    census: Mask
    """Where every row that an estimate rests on was certain to be drawn and to respond."""
    notes: Notes = field(default_factory=dict)

    @classmethod
    def stack(cls, parts: Sequence["Variance"]) -> "Variance":
        return cls(
            np.hstack([part.components for part in parts]),
            np.concatenate([part.df for part in parts]),
            np.concatenate([part.noise for part in parts]),
            np.concatenate([part.census for part in parts]),
            stack_notes([part.notes for part in parts], [len(part.df) for part in parts]),
        )

    def times(self, factors: Floats) -> "Variance":
        """The variance of the estimates after each is multiplied by its factor."""
        squares = factors**2
        return replace(self, components=self.components * squares, noise=self.noise * squares)

    @cached_property
    def beyond_rounding(self) -> Floats:
        """The components, with 0 in place of those that are only rounding."""
        return np.where(np.abs(self.components) <= self.noise, 0, self.components)

    @cached_property
    def se(self) -> Floats:
        """NaN where the variance is unknown or negative."""
        variance = self.beyond_rounding.sum(axis=0)
        return np.sqrt(np.where(variance < 0, np.nan, variance))


@dataclass(frozen=True, eq=False)
class Fit:
    """A statistic's estimates: one for each domain, or several, as a proportion has."""

    estimates: Linearized
    size: SampleSize
    domains: Ints | None = None
    """Each estimate's domain. None means one estimate for each domain, in order."""
    columns: Mapping[str, pa.Array] = field(default_factory=dict)
    """Columns of the result that only this statistic has, such as `level`."""
    notes: Notes = field(default_factory=dict)
    moments: ScoreMoments | None = None
    """None if the statistic has no design effect."""
    is_total: bool = False
    """True for totals and counts, whose standard error is valid even if the domain lies in one
    cluster."""
    variance: Variance | None = None
    limits: Floats | None = None
    """The lower limits and the upper ones. A statistic gives these and `variance` only if it has
    found them itself, as a quantile does."""
    contrast_of: "tuple[Matrix, Fit] | None" = None
    """For contrasts: their coefficients, and the estimates that those multiply."""
    keys: Mapping[str, pa.Array] = field(default_factory=dict)
    """Further columns that tell a domain's estimates apart, and that follow the `by` columns."""
    row_variance: Floats | None = None
    """For shares whose effective n is not p(1 − p) / se²: the variance that replaces p(1 − p)."""
    trials: Floats | None = None
    """For a survival curve: the n of the limits where the curve is 0 or 1."""
    remarks: tuple[str, ...] = ()
    """Lines for the result's heading."""
    title: str = "the estimates"
    """The estimates' name in messages and in the SQL's comments."""
    whole: float | None = None
    """For the mean or total of a condition, or a constant multiple of one: the value of a row that
    meets the condition, such as 100 for a percent."""
    least_df: Floats | None = None
    """For estimates that are made of others: the fewest degrees of freedom among those."""

    def __len__(self) -> int:
        return len(self.estimates)

    @property
    def domain_numbers(self) -> Ints:
        return np.arange(len(self)) if self.domains is None else self.domains

    @property
    def variance_of_a_row(self) -> Floats:
        p = self.estimates.values
        return p * (1 - p) if self.row_variance is None else self.row_variance


def passing_on(fit: Fit, variance: Variance) -> Fit:
    """Mark the estimates whose se is unknown or 0 by luck, so that arithmetic passes that on."""
    estimates = fit.estimates
    marks = {
        Note.PART_WITHOUT_SE: np.isnan(variance.se) & ~np.isnan(estimates.values) & (fit.size.n > 0)
    }
    if not fit.is_total:
        is_constant = fit.moments.squares == 0 if fit.moments else True
        marks[Note.ZERO_SE_BY_LUCK] = (variance.se == 0) & ~variance.census & is_constant
    marks = {reason: mask for reason, mask in marks.items() if mask.any()}
    if not marks:
        return fit
    return replace(fit, estimates=estimates.marked(marks))


def stack(fits: Sequence[Fit]) -> Fit:
    """The fits of one statistic, one after another."""
    if len(fits) == 1:
        return fits[0]
    variances = [fit.variance for fit in fits if fit.variance]
    limits = [fit.limits for fit in fits if fit.limits is not None]
    trials = [fit.trials for fit in fits if fit.trials is not None]
    return Fit(
        Linearized.stack([fit.estimates for fit in fits]),
        SampleSize.stack([fit.size for fit in fits]),
        np.concatenate([fit.domain_numbers for fit in fits]),
        _stacked_columns(fits, [fit.columns for fit in fits]),
        stack_notes([fit.notes for fit in fits], [len(fit) for fit in fits]),
        _stacked_moments(fits),
        fits[0].is_total,
        Variance.stack(variances) if variances else None,
        np.hstack(limits) if limits else None,
        keys=_stacked_columns(fits, [fit.keys for fit in fits]),
        row_variance=np.concatenate([fit.variance_of_a_row for fit in fits]),
        trials=np.concatenate(trials) if trials else None,
        remarks=fits[0].remarks,
        whole=fits[0].whole,
    )


def _stacked_columns(
    fits: Sequence[Fit], columns: Sequence[Mapping[str, pa.Array]]
) -> dict[str, pa.Array]:
    """A column that a fit lacks is null there."""
    types = {name: column.type for given in columns for name, column in given.items()}
    pairs = list(zip(fits, columns, strict=True))
    return {
        name: pa.concat_arrays([given.get(name, pa.nulls(len(fit), kind)) for fit, given in pairs])
        for name, kind in types.items()
    }


def _stacked_moments(fits: Sequence[Fit]) -> ScoreMoments | None:
    if (first := next((fit.moments for fit in fits if fit.moments), None)) is None:
        return None
    sums = [
        [fit.moments.total, fit.moments.squares] if fit.moments else np.full((2, len(fit)), np.nan)
        for fit in fits
    ]
    total, squares = np.hstack(sums)
    return replace(first, total=total, squares=squares)


def chosen(choices: Sequence[tuple[Fit, Ints]]) -> Fit:
    """Some estimates of each of several fits, with only the fields a variance method reads."""
    contrast_of = None
    if any(fit.contrast_of for fit, _ in choices):
        made = [
            fit.contrast_of or (sparse.eye_array(len(fit), format="csr"), fit) for fit, _ in choices
        ]
        blocks = [matrix[taken] for (matrix, _), (_, taken) in zip(made, choices, strict=True)]
        origins = chosen([(origin, np.arange(len(origin))) for _, origin in made])
        contrast_of = Matrix(sparse.block_diag(blocks)), origins
    estimates = Linearized.stack([fit.estimates.take(taken) for fit, taken in choices])
    size = SampleSize.stack([fit.size.take(taken) for fit, taken in choices])
    return Fit(
        replace(estimates, scores=estimates.scores.pruned()),
        replace(size, rows=size.rows.pruned()),
        is_total=all(fit.is_total for fit, _ in choices),
        contrast_of=contrast_of,
    )


class VarianceMethod(Protocol):
    """A way to turn scores or replicates into variances."""

    def variances(self, fits: Sequence[Fit]) -> list[Variance]:
        """The variance of each fit's estimates. Several fits share the work."""

    def covariances(self, fits: Sequence[Fit]) -> list[Floats]:
        """For each fit, the covariance of each of its estimates with each."""
