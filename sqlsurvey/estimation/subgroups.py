"""Fit a model in each level of some breakdowns, and test whether a term differs among them."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from sqlsurvey.basics.arrays import Floats, Ints, distinct, floats
from sqlsurvey.core.passes import run_together
from sqlsurvey.errors import QueryError, argument, listing
from sqlsurvey.estimation.joint_tests import joint_test_of
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.regression import columns_of_terms, fit_of, of_model
from sqlsurvey.estimation.result import Result, estimate, result_of
from sqlsurvey.estimation.tables.breakdowns import TableGroups, read_breakdowns, scope_of
from sqlsurvey.inference.table import nullable, with_columns
from sqlsurvey.report.base import Report


def subgroups(
    result: Result, origin: Origin, term: object, groups: object
) -> tuple[Result, Origin]:
    fit, plan, by = fit_of(origin), origin.plan, origin.plan.scope.by
    if not term or not groups:
        raise QueryError(argument("subgroups") + " takes a term of the model, and some columns.")
    coefficients = fit.setup.coefficients
    is_wanted = np.isin(coefficients.columns[coefficients.order], columns_of_terms(fit, term))
    breakdowns = read_breakdowns(groups, False, by)
    scope = scope_of(plan.scope, breakdowns)
    found = estimate(origin.dataset, replace(plan, scope=scope))
    shown = TableGroups(found.keys, scope, breakdowns, len(by))
    found = found.only(shown.shown)
    found = replace(found, order=found.order[np.resize(is_wanted, len(found.order))])
    rows = result_of(found, shown.keys)

    # A family is one breakdown's rows, in one domain of the model.
    table, domains, width = rows.report.table, found.domains, int(is_wanted.sum())
    firsts, family = distinct([shown.crossing[domains], shown.breakdown[domains]], len(domains))
    has_error = floats(table["se"]) > 0
    each = [np.flatnonzero((family == number) & has_error) for number in range(len(firsts))]
    p = np.array(run_together(_p_of_equality(found, own, width) for own in each))
    lacking = dict.fromkeys(str(shown.names[domain]) for domain in domains[~has_error])
    line = (
        "p for interaction: the adjusted Wald test that the coefficients are equal in every group"
    )
    line += f" that has them, unlike {listing(list(lacking))}" if lacking else ""
    table = with_columns(table, p_interaction=nullable(p[family] if len(p) else p))
    across, levels = _named(result.report, table["term"].unique().to_pylist())
    report = replace(rows.report, table=table, subtotals=False, across=across, levels=levels)
    rows = replace(rows, report=replace(report, explained={line: "p_interaction"}))
    return of_model(rows, result, "subgroups", line), found


def _named(report: Report, names: list[str]) -> tuple[str, dict[str, str]]:
    """A title for some of a model's coefficients, and their levels if they are of one factor."""
    model = report.model
    assert model
    places = [model.names.index(name) for name in names]
    factors = {factor for place in places for factor in model.terms[place]}
    if len(factors) != 1 or (factor := factors.pop()) not in model.levels:
        return ", ".join(model.labels.get(name, name) for name in names), {}
    levels, reference = model.levels[factor]
    own = {model.names[place]: levels[model.column_levels[place][0]] for place in places}
    title = model.labels.get(factor, factor)
    if levels[reference] in own.values():  # The model has no intercept.
        return title, own
    compared = f"{own[names[0]]} " * (len(own) == 1)
    return f"{title} ({compared}vs {levels[reference]})", own


async def _p_of_equality(origin: Origin, rows: Ints, width: int) -> float:
    """Test that each of `width` coefficients is the same on all of its rows. NaN is no test."""
    alike = [own for place in range(width) if len(own := rows[rows % width == place]) > 1]
    if not alike:
        return np.nan
    differences = block_diag(*(np.diff(np.eye(len(own)), axis=0) for own in alike))

    def hypotheses(values: Floats) -> tuple[Floats, Floats]:
        return differences @ values, differences

    try:
        return (await joint_test_of(origin, np.concatenate(alike), hypotheses)).p
    except QueryError:  # The groups outnumber the degrees of freedom.
        return np.nan
