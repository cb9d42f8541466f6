"""Turn a statistic's values and variance into its columns of the result."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, Mask, quotient
from sqlsurvey.errors import counted, warn
from sqlsurvey.estimation.options import Settings
from sqlsurvey.inference import share_limits, t_quantile
from sqlsurvey.statistics.base import Evaluation, Note, Statistic
from sqlsurvey.variance.base import Spread


@dataclass(frozen=True)
class Figures:
    """One statistic's rows of a result. NaN stands for null."""

    label: str
    name: str
    domain: Ints
    estimate: Floats
    components: Floats
    """Stages by rows."""
    se: Floats
    df: Floats
    low: Floats
    high: Floats
    deff: Floats
    n: Floats
    weighted_n: Floats
    notes: tuple[Note, ...]
    columns: dict[str, pa.Array] = field(default_factory=dict)


def end_to_end(parts: Sequence[Figures]) -> Figures:
    """The rows of several as one, under the first's label."""
    names = (
        "domain",
        "estimate",
        "components",
        "se",
        "df",
        "low",
        "high",
        "deff",
        "n",
        "weighted_n",
    )
    arrays: Any = {n: np.concatenate([getattr(part, n) for part in parts], axis=-1) for n in names}
    notes: dict[str, Mask] = {}
    start, size = 0, len(arrays["n"])
    for part in parts:
        for mask, text in part.notes:
            notes.setdefault(text, np.zeros(size, bool))[start : start + len(mask)] |= mask
        start += len(part.n)
    return replace(
        parts[0],
        notes=tuple((mask, text) for text, mask in notes.items()),
        columns={n: pa.concat_arrays([p.columns[n] for p in parts]) for n in parts[0].columns},
        **arrays,
    )


def figures(
    statistic: Statistic,
    evaluation: Evaluation,
    spread: Spread,
    srs: tuple[Floats, list[Note]],
    settings: Settings,
) -> Figures:
    """Decide what is defined, and say why the rest is not."""
    estimate, filled = evaluation.values[:, 0].astype(np.float64), evaluation.n > 0
    defined = filled & ~np.isnan(estimate)
    components = np.where(np.abs(spread.components) <= spread.noise, 0, spread.components)
    if evaluation.scatter and not evaluation.is_total:
        # The mean of equal values has no error, though its slopes are rounded.
        squares = evaluation.scatter.squares * evaluation.weighted_n
        equal = np.abs(squares) <= spread.noise * evaluation.n
        components[:, equal & ~np.isnan(components[0])] = 0
    rough = defined & (False if evaluation.rough is None else evaluation.rough)
    components[:, ~defined | rough] = np.nan
    variance = components.sum(axis=0)
    if (negative := variance < 0).any():
        warn(
            f"The variance of {statistic.label} is negative in "
            f"{counted(int(negative.sum()), 'row')}, so se is null there. This form of variance "
            "allows that; variance='brewer' does not."
        )
    se = np.sqrt(np.where(negative, np.nan, variance))
    known = ~np.isnan(se)

    df = spread.df if isinstance(settings.df, str) else np.full(len(se), float(settings.df))
    if statistic.interval == "wald":
        margin = t_quantile(df, settings.confidence) * se
        low, high = estimate - margin, estimate + margin
    else:
        low, high = share_limits(
            statistic.interval, estimate, se, evaluation.n, df, settings.confidence
        )
    srs_variance, srs_notes = srs
    constant = srs_variance <= spread.noise
    notes = [
        (~filled, "no valid rows"),
        *evaluation.notes,
        *((mask & defined, text) for mask, text in spread.notes),
        (negative, "the estimated variance is negative"),
        (known & (df <= 0), "no degrees of freedom, so no limits"),
        (known & (df > 0) & np.isnan(low), f"no {statistic.interval} limits for such a share"),
        (rough, "the expression has no slope here, so no se"),
        *((mask & known, text) for mask, text in srs_notes),
        (known & constant, "the values do not vary, so no deff"),
    ]
    return Figures(
        statistic.label,
        statistic.name,
        evaluation.domain,
        estimate,
        components,
        se,
        df,
        low,
        high,
        quotient(se**2, np.where(constant, 0, srs_variance)),
        evaluation.n,
        evaluation.weighted_n,
        tuple(notes),
        evaluation.columns,
    )
