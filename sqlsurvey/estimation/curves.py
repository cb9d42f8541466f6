"""Curves: survival by time, and a model's linear predictor by one of its columns."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.basics.matching import python_value, spelling
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.scores import Matrix
from sqlsurvey.core.statistic import Plan
from sqlsurvey.data.rows.columns import Column, one_column
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.errors import DataError, QueryError, argument
from sqlsurvey.estimation.contrasts import contrasts
from sqlsurvey.estimation.cutoffs import cutoffs
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.regression import fit_of, of_model
from sqlsurvey.estimation.reliability import inherited
from sqlsurvey.estimation.result import Result, answer, estimate, result_of
from sqlsurvey.inference.comparisons import Comparisons
from sqlsurvey.statistics.models.formula import Factor
from sqlsurvey.statistics.models.margins import Setting
from sqlsurvey.statistics.models.settings import columns_behind, listed, settings_of
from sqlsurvey.statistics.survival import Survival

_POINTS = 50


def survival_curves(dataset: Dataset, plan: Plan) -> tuple[Result, Origin]:
    [curve] = plan.statistics
    assert isinstance(curve, Survival)
    if curve.times is None and dataset.imputations:  # The first's event times serve them all.
        times = estimate(dataset.copies()[0], plan).estimated[0].fit.keys["time"].unique()
        plan = replace(plan, statistics=[replace(curve, times=tuple(times.to_pylist()) or None)])
    result, origin = answer(dataset, plan)
    follow_up = curve.follow_up
    line = f"Time: {follow_up.stop.name}, until {follow_up.event.name} or censoring"
    labels = dataset.variable_labels([follow_up.stop])
    report = replace(
        result.report,
        heading=(line, *result.report.heading),
        shape="survival",
        across=labels.get(follow_up.stop.name, follow_up.stop.name),
    )
    return replace(result, report=report), origin


def curve(
    result: Result, origin: Origin, given: object, at: object, ref: Any
) -> tuple[Result, Origin]:
    """The linear predictor at some values of a column, less that at `ref`."""
    column, fit = one_column("column", given), fit_of(origin)
    matrix, dataset = fit.setup.matrix, (origin.copies() or [origin])[0].dataset
    if Factor(column) in matrix.coding.categories:
        raise QueryError(f"{column.name} is categorical, so its coefficients are its curve.")
    if at is None or ref is None:
        valid, where = origin.plan.statistics[0].valid, origin.plan.scope.where
        low, median, high = cutoffs(origin.dataset, column, [0.01, 0.5, 0.99], valid, where)
        at = _points(low, high) if at is None else at
        ref = median if ref is None else ref
    points, ref = listed(at), python_value(ref)
    if not all(is_number(one) and np.isfinite(one) for one in (*points, ref)):
        raise QueryError(argument("at") + " and " + argument("ref") + " take numbers.")
    values = list(dict.fromkeys([*points, ref]))
    settings = settings_of(dataset, matrix, column, values)[1]
    changed = {Factor(one) for one in settings[0].values}
    terms = [term for term in matrix.coding.terms if changed & {*term.factors}]
    if len(terms) < len(changed) or any(len(t.factors) > 1 or t.levels for t in terms):
        _refuse_interaction(column)
    rows = _rows_of_design(dataset, column, settings, [term.factors[0].column for term in terms])
    steps = rows[: len(points)] - rows[values.index(ref)]

    # Each domain, and each level of a multinomial response, has its own run of coefficients.
    coefficients = fit.setup.coefficients
    columns = np.resize(coefficients.columns[coefficients.order], len(origin.order))
    places = np.column_stack([np.flatnonzero(columns == term.start) for term in terms])
    count, entries = len(places) * len(points), np.tile(steps, (len(places), 1))
    starts = np.arange(count + 1) * len(terms)
    indices = np.repeat(places, len(points), axis=0).ravel()
    sums = Matrix((entries.ravel(), indices, starts), (count, len(origin.order)))
    table = result.report.table.take(np.repeat(places[:, 0], len(points))).combine_chunks()
    keys = {name: table[name].chunk(0) for name in result.report.keys}
    keys[column.name] = pa.array(points * len(places))
    names = ["variable", *["level"] * (len(places) > origin.keys.count)]
    labels = {name: table[name].chunk(0) for name in names}
    found = contrasts(origin, Comparisons(sums, keys, labels, np.arange(count)), "wald")
    line = f"Reference: {column.name} = {spelling(ref)}"
    shown = of_model(result_of(found), result, "curve", line)
    across = dataset.variable_labels([column]).get(column.name, column.name)
    report = inherited(replace(shown.report, across=across), result.report, sums)
    return replace(shown, report=report), found


def _points(low: float, high: float) -> Floats:
    """Evenly spaced values, rounded to two digits of their step so that they read well."""
    if high == low:
        return np.array([low])
    places = 1 - int(np.floor(np.log10((high - low) / _POINTS)))
    inner = [round(x, places) for x in np.linspace(low, high, _POINTS)[1:-1].tolist()]
    return np.unique([low, *inner, high])


def _refuse_interaction(column: Column) -> None:
    raise QueryError(
        f"{column.name} has no one curve, since it is in an interaction, a category or an offset. "
        "Fit the model in each group with "
        + argument("by")
        + ", or use "
        + argument("margins")
        + "."
    )


def _rows_of_design(
    dataset: Dataset, column: Column, settings: list[Setting], factors: list[Column]
) -> Floats:
    """Settings by factors: each factor's value, as the engine computes it."""
    operands = [setting.values[factor] for setting in settings for factor in factors]
    computed = list(dict.fromkeys(one for one in operands if isinstance(one, Column)))
    found = {}
    if computed:
        with dataset.engine.session() as session:
            definitions = dataset.definitions
            reader = Reader(session, dataset.relation, [column, *computed], [], definitions)
            # Spark lists a name among an expression's sources even where it is set to a constant.
            own = {*reader.value(column).sources}
            own |= {n for n, one in definitions.items() if own & columns_behind(one, definitions)}
            if any({*reader.value(one).sources} - own for one in computed):
                _refuse_interaction(column)
            inputs = {f"value_{n}": reader.number(one) for n, one in enumerate(computed)}
            [row] = session.records("data/rows/first", steps=reader.steps(inputs))
        found = dict(zip(computed, row.values(), strict=True))
    rows = np.array([found[one] if isinstance(one, Column) else one for one in operands], float)
    if not np.isfinite(rows).all():
        raise DataError(
            f"A factor of {column.name} is undefined at some of " + argument("at") + "."
        )
    return rows.reshape(len(settings), len(factors))
