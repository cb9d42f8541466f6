"""The plans of `count`, `total`, `ratio` and `describe`."""

from collections.abc import Callable, Mapping
from typing import Any

from sqlsurvey.estimation.options import read_options
from sqlsurvey.estimation.run import Plan
from sqlsurvey.rows.columns import columns
from sqlsurvey.statistics import formula
from sqlsurvey.statistics.base import Statistic
from sqlsurvey.statistics.terms import Variable

Maker = Callable[[str, Variable], Statistic]


def counts(options: Mapping[str, Any]) -> Plan:
    return Plan(*read_options(options), [formula.count("count(*)", Variable())])


def totals(variables: object, options: Mapping[str, Any]) -> Plan:
    return each(variables, options, formula.total)


def means_and_totals(variables: object, options: Mapping[str, Any]) -> Plan:
    return each(variables, options, formula.ratio, formula.total)


def each(variables: object, options: Mapping[str, Any], *makers: Maker) -> Plan:
    """Each maker's statistic, for each variable in turn."""
    scope, settings = read_options(options)
    given = columns("variables", variables)
    needs = given if settings.listwise else ()
    found = [make(y.name, Variable(y, needs=needs)) for y in given for make in makers]
    return Plan(scope, settings, found)


def ratios(numerator: object, denominator: object, options: Mapping[str, Any]) -> Plan:
    scope, settings = read_options(options)
    tops, bottoms = columns("numerator", numerator), columns("denominator", denominator)
    needs = (*tops, *bottoms) if settings.listwise else ()
    found = [
        formula.ratio(f"{y.name} / {x.name}", Variable(y, x, needs)) for y in tops for x in bottoms
    ]
    return Plan(scope, settings, found)
