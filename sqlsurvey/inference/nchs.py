"""NCHS's presentation standards for proportions, and for counts.

They are in Vital and Health Statistics 2(175) and 2(200), and speak of 95% limits.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Mask, quotient
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.fit import Fit
from sqlsurvey.inference import intervals
from sqlsurvey.inference.figures import Figures

FOOTNOTES = {
    "suppress": "Does not meet NCHS's standards of reliability.",
    "caution": "Use with caution: NCHS's standards call for a statistical review.",
}
_Reasons = dict[Note, Mask]


def interval_for(fit: Fit) -> str:
    """The kind of limits that NCHS gives a share or a count."""
    return "log" if fit.is_total else "korn-graubard"


def assessed(
    figures: Figures, fit: Fit, counted: Floats | None, interval: str, confidence: float
) -> Figures:
    """Figures with their `flag`.

    Args:
        counted: How many rows each estimate counts, and Kish's effective number of them. None if
            the estimates are neither shares nor counts.
    """
    numbers = dict(figures.numbers)
    estimate, se, n, df = (numbers[name] for name in ("estimate", "se", "n", "df"))
    if counted is None:
        unrated = {Note.UNRATED: np.ones(len(n), bool)}
        return replace(
            figures,
            columns={**figures.columns, "flag": pa.nulls(len(n), pa.string())},
            notes={**figures.notes, **unrated},
        )
    if fit.is_total:
        rows, kish = counted
        numbers["n_effective"] = kish
        # As in CDC's surveytable, the design's df serves only the rule about 8 of them.
        low, high = intervals.limits("log", estimate, se, n, kish - 1, 0.95)
        if interval == "log":
            numbers["ci_low"], numbers["ci_high"] = intervals.limits(
                interval, estimate, se, n, kish - 1, confidence
            )
        caution: _Reasons = {}
        suppress = {
            Note.FEW_CASES: rows < 10,
            Note.FEW_EFFECTIVE_CASES: (kish < 10) & (rows >= 10),
            Note.WIDE_FOR_COUNT: high - low > 1.6 * estimate,
        }
    else:
        size = numbers["n_effective"] = _effective_n(fit, se)
        # The limits are those of a share of that many independent rows.
        capped = np.sqrt(quotient(np.maximum(estimate * (1 - estimate), 0), size))
        low, high = intervals.limits("korn-graubard", estimate, capped, n, df, 0.95)
        suppress, caution = _reasons_for_share(estimate, size, high - low)
        if interval == "korn-graubard":
            numbers["ci_low"], numbers["ci_high"] = intervals.limits(
                interval, estimate, capped, n, df, confidence
            )
    rated = np.any([*suppress.values()], axis=0) | ~np.isnan(high - low)
    suppress[Note.NO_LIMITS_TO_RATE] = ~rated
    caution[Note.FEW_DF] = df < 8
    hidden = np.any([*suppress.values()], axis=0)
    flags = np.where(hidden, "suppress", np.where(np.any([*caution.values()], 0), "caution", ""))
    notes = suppress | {note: mask & ~hidden for note, mask in caution.items()}
    return Figures(
        numbers,
        {**figures.columns, "flag": pa.array(flags, pa.string(), mask=flags == "")},
        figures.components,
        {**figures.notes, **notes},
    )


@np.errstate(divide="ignore", invalid="ignore")
def _effective_n(fit: Fit, se: Floats) -> Floats:
    p, n = fit.estimates.values, fit.size.n
    size = np.minimum(n, fit.variance_of_a_row / se**2)
    size = np.where((p == 0) | (p == 1) | (se == 0), n, size)
    return np.where(np.isnan(se), np.nan, size)


def _reasons_for_share(p: Floats, size: Floats, width: Floats) -> tuple[_Reasons, _Reasons]:
    """The reasons to suppress each share, and the reasons for caution."""
    wide = width > 0.05
    return {
        Note.SMALL_EFFECTIVE_N: size < 30,
        Note.WIDE_INTERVAL: width >= 0.3,
        Note.WIDE_FOR_SHARE: wide & (width > 1.3 * p),
    }, {
        Note.EXTREME_SHARE: (p == 0) | (p == 1),
        Note.WIDE_FOR_COMPLEMENT: wide & (width > 1.3 * (1 - p)),
    }
