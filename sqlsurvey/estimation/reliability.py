"""Flag the rows of a result that are too unreliable to publish as they are."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Mask, floats, quotient
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.scores import Matrix
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Expression, Weight
from sqlsurvey.data.opening import resolve
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.errors import QueryError, argument, message_of
from sqlsurvey.inference import nchs
from sqlsurvey.inference.table import with_columns
from sqlsurvey.report.base import Remark, Report

_DHS = {"suppress": "n < 25", "caution": "n < 50"}
_DHS_FOOTNOTES = {
    "suppress": "Based on fewer than 25 unweighted cases, and suppressed.",
    "caution": "Based on 25 to 49 unweighted cases.",
}
_OWN_FOOTNOTES = {"suppress": "Suppressed, since {}.", "caution": "Use with caution, since {}."}


async def counted_rows(statistic: Statistic, sample: DomainSample, fit: Fit) -> Floats | None:
    """One pass: how many rows each estimate counts, and Kish's effective number, (Σw)² / Σw².

    Gives None unless the statistic is a share or a count of rows.
    """
    if (y := statistic.indicator) is None:
        return None
    neither, ones = (
        statistic.valid.also(Expression(f"CASE WHEN {test} THEN 1 END", y=y))
        for test in ("{y} <> 0 AND {y} <> 1", "{y} = 1")
    )
    weights = ones.term("weight", Weight())
    totals = await sample.totals(without_scores=[neither.one, weights])
    if totals.size(neither).n.any():
        return None
    size = totals.size(ones).take(fit.domain_numbers)
    squares = totals.sum(weights)[fit.domain_numbers]
    return np.array([size.n, quotient(size.weighted_n**2, squares, 0)])


def flagged(report: Report, rule: str | Mapping[str, str] | None) -> Report:
    """A report with the flags that a rule gives its rows, and footnotes that explain them."""
    if rule is None:
        return report
    if rule == "nchs":  # `nchs.assessed` has flagged the rows already.
        return replace(report, flags=nchs.FOOTNOTES)
    conditions, footnotes = _DHS, _DHS_FOOTNOTES
    if isinstance(rule, Mapping):
        conditions = dict(rule)
        footnotes = {flag: _OWN_FOOTNOTES[flag].format(text) for flag, text in rule.items()}
    met = _meeting(report.table, conditions)
    return replace(_with_flags(report, met, conditions), flags=footnotes)


def inherited(report: Report, source: Report, coefficients: Matrix) -> Report:
    """Give each contrast the worst flag among its rows, whose values a contrast could reveal."""
    if not source.flags:
        return report
    theirs = np.array(source.table["flag"].to_pylist())
    met = {flag: abs(coefficients) @ (theirs == flag) > 0 for flag in source.flags}
    reasons = dict.fromkeys(met, "it takes a row with that flag")
    return replace(_with_flags(report, met, reasons), flags=source.flags)


def _meeting(table: pa.Table, conditions: Mapping[str, str]) -> dict[str, Mask]:
    """The rows that meet each condition. As in SQL, one that is NULL is not met."""
    given = {flag: Column(text) for flag, text in conditions.items()}
    with closing(DuckDBEngine()) as engine, engine.session() as session:
        try:
            rows = Rows(Reader(session, resolve(table, engine), given.values(), []))
            rows.numbered = True
            names = {rows.name(flag, rows.reader.condition(c)): flag for flag, c in given.items()}
        except QueryError as error:
            raise QueryError(
                argument("reliability")
                + " takes conditions on the result's columns. "
                + message_of(error)
            ) from None
        found = session.fetch("data/rows/in_order", steps=rows.steps, names=names)
    return {flag: floats(found[flag]) > 0 for flag in given}


def _with_flags(report: Report, met: Mapping[str, Mask], reasons: Mapping[str, str]) -> Report:
    table = report.table
    flags: list[str | None] = [None] * table.num_rows
    for flag in ("caution", "suppress"):
        for row in np.flatnonzero(met.get(flag, [])):
            flags[row] = flag
    added = {flag: (Remark(f"{flag}: {reason}", ("flag",)),) for flag, reason in reasons.items()}
    notes = [
        report.notes_in(note) + (added[flag] if flag else ())
        for note, flag in zip(table["note"].to_pylist(), flags, strict=True)
    ]
    texts = ["; ".join(note.text for note in own) or None for own in notes]
    table = with_columns(
        table, flag=pa.array(flags, pa.string()), note=pa.array(texts, pa.string())
    )
    by_text = {text: own for text, own in zip(texts, notes, strict=True) if text}
    return replace(report, table=table, notes=by_text)
