"""Arrange a model's coefficients as a paper does: terms, their levels, and the references.

Every format that shows a model starts from these rows. Their text is printable, but not escaped.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from sqlsurvey.report.base import ModelLayout, Report
from sqlsurvey.report.labels import key_labels, label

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

    @property
    def is_heading(self) -> bool:
        return self.row is None and not self.is_reference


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


def term_rows(report: Report) -> Iterator[TermRow]:
    """The rows of a model's table, with one equation below another under their headings."""
    is_multinomial = _layout(report).family == "multinomial"
    each_domain = len(_layout(report).response_levels) - 1 if is_multinomial else 1
    for number, equation in enumerate(equations(report)):
        depth = 0
        if equation.domain:
            if number % each_domain == 0:
                yield TermRow(f"{equation.domain} (n = {equation.n:,})")
            depth += 1
        if equation.outcome:
            yield TermRow(equation.outcome, depth)
            depth += 1
        yield from (replace(row, depth=row.depth + depth) for row in equation.rows)


def equations(report: Report) -> Iterator[Equation]:
    """A model's equations, in the order of its table."""
    model, rows = _layout(report), _equation_rows(_layout(report))
    for start in range(0, report.table.num_rows, sum(row.row is not None for row in rows)):
        first = report.table.slice(start, 1)
        keys = key_labels(report, first)
        outcome = ""
        if model.response_reference is not None:
            outcome = f"{label(first['level'][0].as_py())} vs {label(model.response_reference)}"
        yield Equation(
            ", ".join(f"{label(name)} = {value}" for name, [value] in keys.items()),
            outcome,
            first["n"][0].as_py(),
            [row if row.row is None else replace(row, row=start + row.row) for row in rows],
        )


def model_title(report: Report) -> str:
    """A title such as "Logistic regression of smoker: odds ratios"."""
    model = _layout(report)
    family = _FAMILIES.get(model.family, model.family.capitalize())
    title = f"{family} regression of {_named(model, model.response)}"
    return f"{title}: {scale_name(report)}" if model.exponentiated else title


def has_odds_ratios(report: Report) -> bool:
    """Whether the estimates are odds ratios."""
    model = _layout(report)
    return _has_ratios(model) and model.family in ("logistic", "multinomial", "ordinal")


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
    if _has_ratios(model):
        return _RATIOS[model.family]
    return "exponentiated coefficients" if model.exponentiated else "coefficients"


def model_remarks(report: Report) -> list[str]:
    """The lines that say how well the model fits, and how to read an ordinal one."""
    model, lines = _layout(report), []
    if model.r_squared is not None:
        names = {"linear": "R²", "poisson": "Deviance R²", "gamma": "Deviance R²"}
        name = names.get(model.family, "Deviance R²" if model.has_shares else "McFadden's R²")
        lines.append(f"{name}: {model.r_squared:z.4f}")
    if model.family == "ordinal":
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
        rows += _rows_of_term(model, term, {levels: row for row, (_, levels) in own})
    if is_ordinal:
        rows.append(TermRow("Thresholds", is_baseline=True))
        for row, level in enumerate(model.response_levels[:-1], len(columns)):
            rows.append(TermRow(f"up to {label(level)}", 1, row, is_baseline=True))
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
