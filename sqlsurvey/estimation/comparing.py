"""Contrast and test a result's rows, whether they are from one sample or from independent ones."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, floats, ints
from sqlsurvey.errors import QueryError, require_choice
from sqlsurvey.estimation.contrasts import contrasts
from sqlsurvey.estimation.covariance import covariance
from sqlsurvey.estimation.independent_samples import IndependentSamples
from sqlsurvey.estimation.joint_tests import test_every_row
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.reliability import inherited
from sqlsurvey.estimation.result import Result, result_of
from sqlsurvey.inference.along import Along
from sqlsurvey.inference.coefficients import read_coefficients
from sqlsurvey.inference.comparisons import Comparisons, adjusted_p, written_out
from sqlsurvey.inference.table import nullable, with_columns
from sqlsurvey.inference.wald import WaldTest
from sqlsurvey.report import Report

Basis = Origin | IndependentSamples
"""The estimates behind a result's rows. Only this module treats the two kinds differently."""

_ADJUSTMENTS = {"bonferroni": "Bonferroni", "holm": "Holm", "fdr": "Benjamini and Hochberg"}


def contrast(result: Result, basis: Basis, given: object, interval: str) -> tuple[Result, Basis]:
    """Weighted sums of the rows."""
    by = len(result.report.keys)
    names, matrix = read_coefficients(given, result.labels, by, basis.levels)
    remarks = written_out(names, matrix, result.labels, result.report.keys)
    return _answer(result, basis, Comparisons.named(names, matrix), interval, remarks)


def compare(
    result: Result,
    basis: Basis,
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
    result, basis = _answer(result, basis, asked, interval, remarks, groups.name)
    if adjust:
        p = adjusted_p(floats(result.report.table["p"], np.nan), asked.families, adjust)
        table = with_columns(result.report.table, p=nullable(p))
        line, report = f"p is adjusted by {_ADJUSTMENTS[adjust]}'s method", result.report
        report = replace(
            report, table=table, heading=(*report.heading, line), explained={line: "p"}
        )
        result = replace(result, report=report)
    return result, basis


def trend(result: Result, basis: Basis, along: object, scores: object) -> tuple[Result, Basis]:
    """The least-squares slope of the estimates on their groups' scores."""
    groups = _along(result, along)
    asked, remarks = groups.slopes(scores, basis.ordered_columns)
    return _answer(result, basis, asked, "wald", remarks, groups.name)


def covariance_matrix(result: Result, basis: Basis) -> Floats:
    return covariance(basis) if isinstance(basis, Origin) else basis.covariance(result)


def test(result: Result, basis: Basis) -> WaldTest:
    """The test that every row is 0, or for ratios 1."""
    return test_every_row(result, basis) if isinstance(basis, Origin) else basis.test(result)


def _along(result: Result, along: object) -> Along:
    report = result.report
    aside = "breakdown" if report.wide else "grouping" if report.subtotals else None
    return Along(result.labels, report.keys, along, aside)


def _answer(
    result: Result,
    basis: Basis,
    asked: Comparisons,
    interval: str,
    remarks: list[str],
    along: str | None = None,
) -> tuple[Result, Basis]:
    source = result.report
    if along and source.subtotals:
        asked = replace(asked, keys=_regrouped(asked.keys, source.keys[::-1].index(along) - 1))
    if isinstance(basis, IndependentSamples):
        _require_like_models(source, asked)
        found, basis = basis.contrasts(asked, interval)
    else:
        basis = contrasts(basis, asked, interval)
        found = result_of(basis)
    report = inherited(found.report, source, asked.coefficients)
    # Where the rows were contrasts already, the heading keeps the lines that define them.
    earlier = [
        line for line in source.heading if source.named and source.explained.get(line) != "p"
    ]
    heading = (*dict.fromkeys([*report.heading, *earlier]), *remarks)
    subtotals = source.subtotals and bool(asked.keys)
    report = replace(report, heading=heading, subtotals=subtotals)
    has_exp = result.has_exp and interval == "wald"
    return replace(found, report=report, has_exp=has_exp), basis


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
    """The remaining keys, with the compared key's `bit` removed from SQL's `grouping` mask."""
    if len(keys) == 1:
        return {}
    mask = ints(keys["grouping"])
    return keys | {"grouping": pa.array(mask // 2 ** (bit + 1) * 2**bit + mask % 2**bit)}
