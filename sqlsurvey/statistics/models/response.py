"""Refuse a response that a family can't take, and say how to write it."""

from typing import NoReturn

from sqlsurvey.basics.matching import python_values, spelling
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.terms import Expression, Operand, ValidRows
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.reader import NUMERIC
from sqlsurvey.errors import DataError, QueryError, argument, counted, listing
from sqlsurvey.statistics.models.design_matrix import find_levels
from sqlsurvey.statistics.models.formula import Factor, Formula
from sqlsurvey.statistics.models.glm import glms

_FEW_LEVELS = 10
"""A response with more values than this is no set of answers to choose one from."""


async def check_response(sample: DomainSample, formula: Formula, family: str) -> None:
    """Refuse a response by its type, or by the way that the formula has it."""
    reader, response = sample.reader, formula.response
    name, kind = response.column.name, reader.value(response.column).kind
    if (
        response.is_categorical
        and family != "multinomial"
        and (response.reference or family != "ordinal")
    ):
        raise QueryError(
            "C() around the response is for "
            + argument("family", "multinomial")
            + f". For a {family} model of one level, write a condition such as {name} = 1."
        )
    if family == "ordinal":
        if () not in formula.terms:
            raise QueryError("An ordinal model's thresholds are its intercept, so keep it.")
        if kind not in NUMERIC and not reader.is_ordered(response.column):
            raise DataError(
                f"An ordinal model takes a number or an ordered category, but {name} is neither. "
                "Number its levels with CASE."
            )
    if family in glms() and kind == "text":
        levels = await _few_levels(sample, response.column)
        # Numbers that are stored as text get the reader's own advice.
        if levels and not any(map(_is_numeral, levels)):
            raise DataError(
                f"A {family} model takes a number or a condition, but {name} is text "
                f"({listing(levels)}). {_condition(sample, response.column, levels)}"
            )


def refused_rows(family: str, valid: ValidRows, y: Operand) -> ValidRows:
    """The rows whose response the family can't take, or `valid` itself if it takes any."""
    if family not in glms() or not (condition := glms()[family].refused):
        return valid
    return valid.also(Expression(f"CASE WHEN {condition} THEN 1 END", y=y))


async def refuse_values(sample: DomainSample, y: Column, family: str, rows: int) -> NoReturn:
    """Refuse a response that is out of the family's range on some rows."""
    glm, advice = glms()[family], ""
    if 1 in glm.extremes:
        levels = await _few_levels(sample, y)
        advice = _condition(sample, y, levels) if levels else "Divide a percentage by 100."
    raise DataError(
        f"A {family} model takes a response of {glm.takes}, but {y.name} is something else on "
        f"{counted(rows, 'row')}. {advice}".rstrip()
    )


async def _few_levels(sample: DomainSample, y: Column) -> list[str]:
    """One pass: the response's values as SQL would name them, or none if they are many."""
    valid = ValidRows(y)
    totals = await sample.whole().totals(without_scores=[valid.one], split_by=[y])
    levels, _ = find_levels(totals, valid, Factor(y))
    if len(levels) > _FEW_LEVELS:
        return []
    return [
        "'" + label.replace("'", "''") + "'" if isinstance(label, str) else spelling(label)
        for label in python_values(levels.labels)
    ]


def _is_numeral(level: str) -> bool:
    return level.strip("'+- ").replace(".", "", 1).isdigit()


def _condition(sample: DomainSample, y: Column, levels: list[str]) -> str:
    yes = (level for level in levels if level.strip("'").lower() in ("yes", "y", "true", "1"))
    name = f"({y.name})" if sample.reader.value(y).computed else y.name
    return f"Say which value counts, as in {name} = {next(yes, levels[-1])} ~ …"
