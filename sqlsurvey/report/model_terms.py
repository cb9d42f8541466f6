"""Arrange a model's coefficients as a paper does: terms, their levels, and the references.

Every format that shows a model starts from these rows. Their text is printable, but not escaped.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from sqlsurvey.basics.matching import merged_order
from sqlsurvey.errors import QueryError, argument, listing
from sqlsurvey.report.base import ModelLayout, Report
from sqlsurvey.report.labels import key_labels, label, worded

REFERENCE = "reference"

_FAMILIES = {"multinomial": "Multinomial logistic", "ordinal": "Ordinal logistic"}
"""The names that are not just the family's with a capital letter."""
_RATIOS = {
    "logistic": "odds ratios",
    "multinomial": "odds ratios",
    "ordinal": "odds ratios of a higher level",
    "poisson": "rate or prevalence ratios",
    "gamma": "ratios of means",
    "cox": "hazard ratios",
}


@dataclass(frozen=True)
class TermRow:
    """A coefficient, a reference level, or a heading for the deeper rows that follow it."""

    label: str
    depth: int = 0
    row: int | None = None
    """A coefficient's row in the report's table."""
    is_reference: bool = False
    is_baseline: bool = False
    """True for the intercept, and for thresholds and their heading. They compare no groups."""
    term: tuple[str, ...] = ()
    """The factors of the row's term. The intercept and thresholds have none."""
    is_absent: bool = False
    """True for a coefficient or a level that only the other models of a stack have."""
    is_spline: bool = False
    """True for the one row that stands for all of a spline's coefficients."""

    @property
    def is_heading(self) -> bool:
        return self.row is None and not (self.is_reference or self.is_absent or self.is_spline)


@dataclass(frozen=True)
class Equation:
    """One domain's coefficients, or in a multinomial model those for one level of the response.

    All of a report's equations have the same labels in `rows`, so they can stand side by side.
    """

    domain: str
    """Such as `sex = 1`. It is empty without `by`."""
    outcome: str
    """Such as `Poor vs Good`. It is empty unless the model is multinomial."""
    n: int
    rows: list[TermRow]
    scale: str
    """The name of the estimates, such as `odds ratios`."""
    events: int | None
    """The unweighted events, if the model counts them."""


def term_rows(report: Report) -> Iterator[TermRow]:
    """The rows of a model's table, with one equation below another under their headings."""
    is_multinomial = _layout(report).family == "multinomial"
    each_domain = len(_layout(report).response_levels) - 1 if is_multinomial else 1
    for number, equation in enumerate(equations(report, with_bases=True)):
        depth = 0
        if equation.domain:
            if number % each_domain == 0:
                yield TermRow(f"{equation.domain} (n = {equation.n:,})")
            depth += 1
        if equation.outcome:
            yield TermRow(equation.outcome, depth)
            depth += 1
        yield from (
            replace(row, label=row_label(report, row), depth=row.depth + depth)
            for row in equation.rows
        )


def equations(
    report: Report, terms: str | Sequence[str] | None = None, with_bases: bool = False
) -> Iterator[Equation]:
    """The equations of a model or of stacked ones, in the table's order, with all or some terms.

    The exp of one column of a spline's basis compares nothing, so among ratios a spline gets one
    row with no figure, unless `with_bases` is true.
    """
    models, start = _models(report), 0
    is_whole = with_bases or not _layout(report).exponentiated
    rows_of = _equation_rows if is_whole else _rows_without_bases
    each = _aligned([rows_of(_layout(one)) for one in models], terms)
    for one, rows in zip(models, each, strict=True):
        yield from _own_equations(one, rows, start, bool(report.models))
        start += one.table.num_rows


def _models(report: Report) -> list[Report]:
    """Each of the stacked models as a report of its own, or else the one model."""
    found, start = [], 0
    for model, size in report.models:
        model = replace(model, exponentiated=_layout(report).exponentiated)
        found.append(replace(report, table=report.table.slice(start, size), model=model, models=()))
        start += size
    return found or [report]


def _own_equations(
    report: Report, rows: list[TermRow], offset: int, is_stacked: bool
) -> Iterator[Equation]:
    """One model's equations. Its table starts at the row `offset` of a stack's."""
    model = _layout(report)
    size = sum(row.row is not None for row in _equation_rows(model))
    for start in range(0, report.table.num_rows, size):
        first = report.table.slice(start, size)
        keys = key_labels(report, first[:1])
        domain = [f"{label(name)} = {value}" for name, [value] in keys.items()]
        if is_stacked:
            domain[0] = keys[report.keys[0]][0]
        has_events = "events" in first.column_names and "events" not in report.keys
        outcome = ""
        if model.response_reference is not None:
            outcome = f"{label(first['level'][0].as_py())} vs {label(model.response_reference)}"
        yield Equation(
            ", ".join(domain),
            outcome,
            first["n"][0].as_py(),
            [r if r.row is None else replace(r, row=offset + start + r.row) for r in rows],
            scale_name(report),
            max(first["events"].drop_null().to_pylist(), default=None) if has_events else None,
        )


def _aligned(each: list[list[TermRow]], terms: str | Sequence[str] | None) -> list[list[TermRow]]:
    """Give every model a row for each term and level that any of them has, or for some terms."""
    keyed = list(map(_by_place, each))
    every = {place: row for rows in keyed for place, row in rows.items()}
    firsts = [place[0] for place, row in every.items() if not row.depth]
    firsts.sort(key=lambda first: first[0].is_baseline and first[0].is_heading)  # Thresholds last.
    if terms is not None:
        names = {first: ":".join(first[0].term) or first[0].label for first in firsts}
        firsts = []
        for text in [terms] if isinstance(terms, str) else terms:
            if not (found := [f for f, name in names.items() if _factors(name) == _factors(text)]):
                known = listing(list(dict.fromkeys(names.values())))
                raise QueryError(argument("terms") + f" has {text!r}, but the terms are {known}.")
            firsts += [first for first in found if first not in firsts]
    places = [
        place
        for first in firsts
        for place in merged_order([p for p in rows if p[0] == first] for rows in keyed)
    ]
    absent = {
        place: replace(
            row, row=None, is_reference=False, is_spline=False, is_absent=not row.is_heading
        )
        for place, row in every.items()
    }
    return [[rows.get(place, absent[place]) for place in places] for rows in keyed]


_Counted = tuple[TermRow, int]
"""A row without its number, and how many alike have been met, since labels may repeat."""


def _by_place(rows: Sequence[TermRow]) -> dict[tuple[_Counted, _Counted], TermRow]:
    """A model's rows, by their term's first row and their own, as any model would have those."""
    found, seen = {}, Counter[TermRow]()
    for row in rows:
        bare = replace(row, row=None if row.is_heading else 0, is_reference=False)
        seen[bare] += 1
        if not row.depth:
            first = bare, seen[bare]
        found[first, (bare, seen[bare])] = row
    return found


def _factors(term: str) -> set[str]:
    """A term's factors, whatever their order, case, spaces, quotes or `C()`."""
    factors = re.sub(r'[\s"`]', "", term.lower()).split(":")
    return {re.sub(r"^c\((.*)\)$", r"\1", factor) for factor in factors}


def model_title(report: Report) -> str:
    """A title such as "Logistic regression of smoker: odds ratios"."""
    model = _layout(report)
    if report.models:
        titles = set(map(model_title, _models(report)))
        return titles.pop() if len(titles) == 1 else f"Regression models: {scale_name(report)}"
    family = _FAMILIES.get(model.family, model.family.capitalize())
    title = f"{family} regression of {_named(model, model.response)}"
    return f"{title}: {scale_name(report)}" if model.exponentiated else title


def has_odds_ratios(report: Report) -> bool:
    """Whether the estimates are odds ratios."""
    model = _layout(report)
    return _has_ratios(model) and model.family in ("logistic", "multinomial", "ordinal")


def row_label(report: Report, row: TermRow) -> str:
    """A row's label for a reader. Among ratios, an intercept is marked as being no ratio."""
    if row.depth and not row.is_heading and not row.is_baseline:
        return worded(row.label, " × ")
    if row.is_baseline and not row.depth and _has_ratios(_layout(report)):
        return f"{row.label} (baseline{' odds' * has_odds_ratios(report)})"
    return row.label


def _has_ratios(model: ModelLayout) -> bool:
    # Without an intercept, some coefficients are not comparisons.
    return (
        model.exponentiated
        and model.family in _RATIOS
        and (() in model.terms or model.family == "cox")
    )


def scale_name(report: Report) -> str:
    """The name of the estimates, such as "odds ratios"."""
    model = _layout(report)
    if report.models:
        names = set(map(scale_name, _models(report)))
        return names.pop() if len(names) == 1 else "exponentiated coefficients"
    if _has_ratios(model):
        return _RATIOS[model.family]
    return "exponentiated coefficients" if model.exponentiated else "coefficients"


def model_remarks(report: Report) -> list[str]:
    """The lines that say how well the model fits, and how to read an ordinal one."""
    model, lines = _layout(report), []
    if model.r_squared is not None and not report.models:
        names = {"linear": "R²", "poisson": "Deviance R²", "gamma": "Deviance R²"}
        name = names.get(model.family, "Deviance R²" if model.has_shares else "McFadden's R²")
        lines.append(f"{name}: {model.r_squared:z.4f}")
    if any(_layout(one).family == "ordinal" for one in _models(report)):
        lines.append("Model: logit P(response ≤ level) = threshold − the terms")
    return lines


def _layout(report: Report) -> ModelLayout:
    assert report.model
    return report.model


def _named(model: ModelLayout, name: str) -> str:
    """A variable's label, with its name too if another has the same label."""
    text = model.labels.get(name)
    if text and list(model.labels.values()).count(text) > 1:
        text = f"{text} ({name})"
    return label(text or name)


def _equation_rows(model: ModelLayout) -> list[TermRow]:
    """The first equation's rows, found by position, since two terms may be spelled alike."""
    is_ordinal = model.family == "ordinal"
    # An ordinal model's first column is shown last, as the thresholds.
    columns = list(zip(model.terms, model.column_levels, strict=True))[is_ordinal:]
    rows: list[TermRow] = []
    for term, own in groupby(enumerate(columns), lambda entry: entry[1][0]):
        found = _rows_of_term(model, term, {levels: row for row, (_, levels) in own})
        rows += [replace(row, term=term) for row in found]
    if is_ordinal:
        rows.append(TermRow("Thresholds", is_baseline=True))
        for row, level in enumerate(model.response_levels[:-1], len(columns)):
            rows.append(TermRow(f"up to {label(level)}", 1, row, is_baseline=True))
    return rows


def _rows_without_bases(model: ModelLayout) -> list[TermRow]:
    rows: list[TermRow] = []
    for row in _equation_rows(model):
        if model.splines.keys().isdisjoint(row.term):
            rows.append(row)
            continue
        term = tuple(model.splines.get(factor, factor) for factor in row.term)
        name = " × ".join(_named(model, factor) for factor in term)
        if (spline := TermRow(f"{name} (spline)", term=term, is_spline=True)) not in rows:
            rows.append(spline)
    return rows


def _rows_of_term(
    model: ModelLayout, term: Sequence[str], rows: dict[tuple[int, ...], int]
) -> list[TermRow]:
    """One term's rows. `rows` has the table's row for each combination of its levels."""
    name = " × ".join(_named(model, factor) for factor in term)
    factors = [factor for factor in term if factor in model.levels]
    if not factors:
        return [TermRow(name or "Intercept", row=rows[()], is_baseline=not term)]
    if len(term) == 1:
        return [TermRow(name)] + [
            TermRow(label(level), 1, rows.get((place,)), is_reference=(place,) not in rows)
            for place, level in enumerate(model.levels[term[0]][0])
        ]

    # An interaction names only the references that no main effect shows.
    unseen = []
    for place, factor in enumerate(factors):
        names, reference = model.levels[factor]
        is_left_out = all(levels[place] != reference for levels in rows)
        if is_left_out and model.terms.count((factor,)) != len(names) - 1:
            unseen.append(f"{_named(model, factor)} = {label(names[reference])}")
    found = [TermRow(f"{name} ({REFERENCE}: {', '.join(unseen)})" if unseen else name)]
    for levels, row in rows.items():
        parts = (model.levels[f][0][level] for f, level in zip(factors, levels, strict=True))
        found.append(TermRow(" × ".join(map(label, parts)), 1, row))
    return found
