"""Turn a statistic's estimates and their variance into its rows of the result."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.basics.notes import Note, Notes
from sqlsurvey.core.fit import Fit, Variance
from sqlsurvey.core.options import Settings
from sqlsurvey.core.safeguards import VALUE_ROUNDING
from sqlsurvey.errors import argument, counted, warn
from sqlsurvey.inference import intervals
from sqlsurvey.inference.design_effects import srs_variance


@dataclass(frozen=True)
class Figures:
    """One statistic's rows of a result."""

    numbers: Mapping[str, Floats]
    """By the names of the result's columns. NaN stands for null."""
    columns: Mapping[str, pa.Array]
    """Columns that only this statistic has."""
    components: Floats
    """The variances, as stages by rows."""
    notes: Notes


def where_defined(fit: Fit, variance: Variance, df: str | float | None) -> Variance:
    """A variance with NaN, and a note of the reason, for the estimates that can have none."""
    estimates, n = fit.estimates, fit.size.n
    defined = (n > 0) & ~np.isnan(estimates.values)
    unscored = {reason: mask & defined for reason, mask in estimates.unscored.items()}
    unknown = [mask for reason, mask in unscored.items() if reason != Note.ZERO_SE_BY_LUCK]
    components = np.where(np.any([~defined, *unknown], axis=0), np.nan, variance.components)
    # The rows' values are rounded too, which averages out over the rows.
    in_values = (VALUE_ROUNDING * np.nan_to_num(estimates.magnitudes)) ** 2 / np.maximum(n, 1)
    notes = {note: mask & defined for note, mask in variance.notes.items()} | unscored
    too_large = defined & (np.isinf(components).any(axis=0) | np.isinf(variance.noise + in_values))
    components[:, too_large] = np.nan
    notes[Note.TOO_LARGE] = too_large
    degrees = variance.df if isinstance(df, str | None) else np.full(len(n), float(df))
    found = Variance(components, degrees, variance.noise + in_values, variance.census, notes)
    if (negative := found.beyond_rounding.sum(axis=0) < 0).any():
        warn(
            f"The variance of {fit.title} is negative in {counted(int(negative.sum()), 'row')}, "
            "so se is null there. This form of variance allows that; "
            + argument("variance", "brewer")
            + " does not."
        )
        notes[Note.NEGATIVE_VARIANCE] = negative
    return found


def figures(
    fit: Fit,
    variance: Variance,
    interval: str,
    test_value: float | None,
    settings: Settings,
    scaled: bool,
) -> Figures:
    """Work out every figure that is defined, and say why the rest are not.

    Args:
        test_value: The null hypothesis's value. NaN gives null tests, and None no columns.
        scaled: True if the weights look scaled, so that their sum is not the population's size.
    """
    estimate, n, se, df = fit.estimates.values, fit.size.n, variance.se, variance.df
    known = ~np.isnan(se)
    # A mean over imputations may round to an n of 0, though some of them have rows.
    notes = {Note.NO_ROWS: (n == 0) & ~(fit.size.weighted_n > 0), **fit.notes, **variance.notes}
    notes[Note.NO_DF] = notes.get(Note.NO_DF, False) | (known & (df <= 0))
    if fit.limits is not None and interval == "wald":
        low, high = fit.limits
    else:
        low, high = _limits(fit, variance, interval, settings.confidence)
        notes[intervals.no_limits_note(interval)] = known & (df > 0) & np.isnan(low)
    unless_lucky = np.where(variance.notes.get(Note.ZERO_SE_BY_LUCK, False), np.nan, 1)

    srs, srs_notes = srs_variance(fit, settings, scaled)
    constant = srs <= variance.noise
    deff = quotient(se**2, np.where(constant, 0, srs))
    notes |= {note: mask & known for note, mask in srs_notes.items()}
    notes[Note.NO_DEFF] = known & constant
    notes[Note.NO_CV] = known & (estimate == 0)
    numbers = {
        "estimate": estimate,
        "se": se,
        "cv": quotient(se, estimate),
        "ci_low": low * unless_lucky,
        "ci_high": high * unless_lucky,
        "moe": intervals.t_quantile(df, settings.confidence) * se * unless_lucky,
        "df": df,
        "deff": deff,
        "deft": np.sqrt(deff),
        "n": n,
        "weighted_n": fit.size.weighted_n,
    }
    if test_value is not None:
        t = intervals.t_statistic(interval, estimate, se, test_value)
        numbers |= {"t": t * unless_lucky, "p": intervals.p_value(t, df) * unless_lucky}
        tested = not np.isnan(test_value)
        notes[Note.NO_TEST] = (se == 0) & tested
        notes[Note.NO_TEST_ON_SCALE] = (se > 0) & np.isnan(t) & tested
    return Figures(numbers, fit.columns, variance.beyond_rounding, notes)


def _limits(
    fit: Fit, variance: Variance, interval: str, confidence: float
) -> tuple[Floats, Floats]:
    """A multiple of a share has that multiple of the share's limits."""
    values, se = fit.estimates.values, variance.se
    whole = (fit.whole or 1) if interval in (*intervals.SHARE_INTERVALS, "cases") else 1

    def limits(kind: str) -> tuple[Floats, Floats]:
        scaled = values / whole, se / abs(whole)
        return intervals.limits(kind, *scaled, fit.size.n, variance.df, confidence)

    if interval == "cases":
        of_none = np.array(limits("logit")) * fit.size.weighted_n
        ends = tuple(np.where(values == 0, of_none, limits("log")))
    elif interval == "loglog":
        assert fit.trials is not None
        of_share = intervals.limits("logit", values, se, fit.trials, variance.df, confidence)
        ends = tuple(np.where(np.isin(values, (0, 1)), of_share, limits(interval)))
    else:
        ends = limits(interval)
    low, high = (end * whole for end in (ends if whole > 0 else ends[::-1]))
    is_exact = variance.census & (se == 0) & (interval in ("logit", "cases", "loglog"))
    return np.where(is_exact, values, low), np.where(is_exact, values, high)
