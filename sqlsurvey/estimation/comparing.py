"""Contrast a result's rows as the user asks: by coefficients, pair by pair, or by their trend."""

from dataclasses import replace

import numpy as np

from sqlsurvey.basics.arrays import floats
from sqlsurvey.errors import require_choice
from sqlsurvey.estimation.contrasts import contrasts
from sqlsurvey.estimation.reliability import inherited
from sqlsurvey.estimation.result import Origin, Result, result_of
from sqlsurvey.inference.coefficients import read_coefficients
from sqlsurvey.inference.comparisons import Along, Comparisons, adjusted_p, written_out
from sqlsurvey.inference.table import nullable, with_columns


def contrast(result: Result, origin: Origin, given: object, interval: str) -> tuple[Result, Origin]:
    """Weighted sums of the rows."""
    by = len(result.report.keys)
    names, matrix = read_coefficients(given, result.labels, by, origin.levels)
    remarks = written_out(names, matrix, result.labels, result.report.keys)
    return _answer(result, origin, Comparisons.named(names, matrix), interval, remarks)


def compare(
    result: Result,
    origin: Origin,
    along: object,
    to: object,
    successive: bool,
    ratio: bool,
    adjust: str | None,
) -> tuple[Result, Origin]:
    """Differences or ratios between the groups of one key."""
    require_choice("successive", successive, (True, False))
    require_choice("ratio", ratio, (True, False))
    require_choice("adjust", adjust, (None, "bonferroni", "holm"))
    groups = _along(result, along)
    asked = replace(groups.pairs(to, successive, "/" if ratio else "-"), ratios=ratio)
    remarks = [f"{'Ratios' if ratio else 'Differences'} between the groups of {groups.name}"]
    remarks += [f"p is adjusted by {adjust.title()}'s method"] if adjust else []
    result, origin = _answer(result, origin, asked, "log" if ratio else "wald", remarks)
    if adjust:
        p = adjusted_p(floats(result.report.table["p"], np.nan), asked.families, adjust)
        table = with_columns(result.report.table, p=nullable(p))
        result = replace(result, report=replace(result.report, table=table))
    return result, origin


def trend(result: Result, origin: Origin, along: object, scores: object) -> tuple[Result, Origin]:
    """The least-squares slope of the estimates on their groups' scores."""
    asked, remarks = _along(result, along).slopes(scores)
    return _answer(result, origin, asked, "wald", remarks)


def _along(result: Result, along: object) -> Along:
    keys = result.report.keys
    return Along(result.labels, keys, along, keys[-2] if result.report.wide else None)


def _answer(
    result: Result, origin: Origin, asked: Comparisons, interval: str, remarks: list[str]
) -> tuple[Result, Origin]:
    origin = contrasts(origin, asked, interval)
    found = result_of(origin)
    report = inherited(found.report, result.report, asked.coefficients)
    return replace(found, report=replace(report, heading=(*report.heading, *remarks))), origin
