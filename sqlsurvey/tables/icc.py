"""The correlation of a variable within first-stage units."""

import math

from sqlsurvey.errors import DesignError, QueryError
from sqlsurvey.estimation.options import Settings
from sqlsurvey.estimation.run import Run
from sqlsurvey.reduction.dataset import Dataset, Scope
from sqlsurvey.reduction.reducer import Reducer
from sqlsurvey.rows.columns import Column, one_column
from sqlsurvey.statistics import formula
from sqlsurvey.statistics.terms import Variable


def icc(dataset: Dataset, variable: object) -> float:
    column, stage = one_column("variable", variable), dataset.design.stages[0]
    if not stage.cluster:
        raise DesignError("icc is the correlation within clusters, but the design has no cluster.")
    ids = [Column(name) for name in (*stage.strata, *stage.cluster)]
    statistic = formula.ratio(column.name, Variable(column))
    with dataset.engine.session() as session:
        reducer = Reducer(session, dataset, Scope(), [column], ids)
        with Run(reducer, Settings()).reduced([statistic]) as reduction:
            mean = float(statistic.evaluate(reduction.totals).values[0, 0])
        if math.isnan(mean):
            raise QueryError(f"{column.name} has no valid rows, so no icc.")
        rows = reducer.rows()
        context = {
            "value": rows.add("value", rows.reader.number(column)),
            "ids": [rows.add("id", rows.reader.identifier(name)) for name in ids],
            "design_weight": reducer.weights.design,
        }
        found = session.fetch("tables/within_clusters", steps=rows.steps, mean=mean, **context)
    size, within, overall = found.to_pylist()[0].values()
    if size == 1:
        raise QueryError(f"No cluster has two valid rows of {column.name}, so it has no icc.")
    if overall <= (1e-15 * mean) ** 2 * reducer.layout.weight:
        raise QueryError(f"{column.name} does not vary, so it has no icc.")
    return float(1 - size / (size - 1) * max(within, 0) / overall)
