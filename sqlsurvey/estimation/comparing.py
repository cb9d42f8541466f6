"""Contrast a result's rows as the user asks: by coefficients, pair by pair, or by their trend."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import floats, ints
from sqlsurvey.basics.matching import python_values
from sqlsurvey.errors import QueryError, require_choice
from sqlsurvey.estimation.contrasts import contrasts
from sqlsurvey.estimation.independent_samples import IndependentSamples
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.reliability import inherited
from sqlsurvey.estimation.result import Result, result_of
from sqlsurvey.inference.along import Along
from sqlsurvey.inference.coefficients import read_coefficients
from sqlsurvey.inference.comparisons import Comparisons, adjusted_p, written_out
from sqlsurvey.inference.table import nullable, with_columns
from sqlsurvey.report import Report

Basis = Origin | IndependentSamples
"""The estimates behind a result's rows, from which contrasts are made."""

_ADJUSTMENTS = {"bonferroni": "Bonferroni", "holm": "Holm", "fdr": "Benjamini and Hochberg"}


def contrast(result: Result, origin: Basis, given: object, interval: str) -> tuple[Result, Basis]:
    """Weighted sums of the rows."""
    by = len(result.report.keys)
    names, matrix = read_coefficients(given, result.labels, by, origin.levels)
    remarks = written_out(names, matrix, result.labels, result.report.keys)
    return _answer(result, origin, Comparisons.named(names, matrix), interval, remarks)


def compare(
    result: Result,
    origin: Basis,
    along: object,
    to: object,
    successive: bool,
    ratio: bool,
    adjust: str | None,
    of_logs: bool,
) -> tuple[Result, Basis]:
    """Differences or ratios between the groups of one key.

    `of_logs` is True if the rows are logs whose differences will be shown as ratios.
    """
    require_choice("successive", successive, (True, False))
    require_choice("ratio", ratio, (True, False))
    require_choice("adjust", adjust, (None, *_ADJUSTMENTS))
    groups = _along(result, along)
    sign, kind = ("/", "Ratios") if ratio or of_logs else ("-", "Differences")
    asked = replace(groups.pairs(to, successive, sign), ratios=ratio and not of_logs)
    remarks = [f"{kind} between the groups of {groups.title}"]
    interval = "log" if asked.ratios else "wald"
    result, origin = _answer(result, origin, asked, interval, remarks, groups.name)
    if adjust:
        p = adjusted_p(floats(result.report.table["p"], np.nan), asked.families, adjust)
        table = with_columns(result.report.table, p=nullable(p))
        line, report = f"p is adjusted by {_ADJUSTMENTS[adjust]}'s method", result.report
        report = replace(
            report, table=table, heading=(*report.heading, line), explained={line: "p"}
        )
        result = replace(result, report=report)
    return result, origin


def trend(result: Result, origin: Basis, along: object, scores: object) -> tuple[Result, Basis]:
    """The least-squares slope of the estimates on their groups' scores."""
    groups = _along(result, along)
    asked, remarks = groups.slopes(scores, _ordered_columns(origin))
    return _answer(result, origin, asked, "wald", remarks, groups.name)


def _ordered_columns(origin: Basis) -> list[str]:
    """The columns whose groups are in a declared order, or in that of values other than text."""
    if isinstance(origin, IndependentSamples):
        first, *others = (_ordered_columns(sample.origin) for sample in origin.samples)
        return [name for name in first if all(name in names for names in others)]
    shown = origin.keys.shown
    values = dict(zip(shown.column_names, origin.keys.values, strict=False))
    values |= {name: levels.values for name, levels in origin.levels.items()}
    declared = [name for name, levels in origin.levels.items() if levels.ordered]
    return declared + [
        name
        for name, column in values.items()
        if not any(isinstance(value, str) for value in python_values(column.drop_null()[:1]))
    ]


def _along(result: Result, along: object) -> Along:
    report = result.report
    aside = "breakdown" if report.wide else "grouping" if report.subtotals else None
    return Along(result.labels, report.keys, along, aside)


def _answer(
    result: Result,
    origin: Basis,
    asked: Comparisons,
    interval: str,
    remarks: list[str],
    along: str | None = None,
) -> tuple[Result, Basis]:
    source = result.report
    if along and source.subtotals:
        asked = replace(asked, keys=_regrouped(asked.keys, source.keys[::-1].index(along) - 1))
    if isinstance(origin, IndependentSamples):
        _require_like_models(source, asked)
        found, origin = origin.contrasts(asked, interval)
    else:
        origin = contrasts(origin, asked, interval)
        found = result_of(origin)
    report = inherited(found.report, source, asked.coefficients)
    # Where the rows were contrasts already, the heading still says of what.
    earlier = [
        line for line in source.heading if source.named and source.explained.get(line) != "p"
    ]
    heading = (*dict.fromkeys([*report.heading, *earlier]), *remarks)
    subtotals = source.subtotals and bool(asked.keys)
    report = replace(report, heading=heading, subtotals=subtotals)
    has_exp = result.has_exp and interval == "wald"
    return replace(found, report=report, has_exp=has_exp), origin


def _require_like_models(source: Report, asked: Comparisons) -> None:
    """Coefficients of one name are not alike if the models' families or references differ."""
    if "term" not in asked.columns:  # The user has chosen the rows, which were not matched by name.
        return
    seen: dict[str, str] = {}
    for model, _ in source.models:
        traits = {f"reference level of {n}": own[at] for n, (own, at) in model.levels.items()}
        traits["family"] = model.family
        if model.response_reference is not None:
            traits["reference level of the response"] = model.response_reference
        for name, value in traits.items():
            if seen.setdefault(name, value) != value:
                raise QueryError(
                    f"The {name} is {seen[name]} in one model and {value} in another, so their "
                    "coefficients can't be compared. Give them the same one."
                )


def _regrouped(keys: dict[str, pa.Array], bit: int) -> dict[str, pa.Array]:
    """The keys that are left, with `grouping` rid of the bit of the key that has gone."""
    if len(keys) == 1:
        return {}
    mask = ints(keys["grouping"])
    return keys | {"grouping": pa.array(mask // 2 ** (bit + 1) * 2**bit + mask % 2**bit)}
