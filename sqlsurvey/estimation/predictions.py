"""A model's predicted means, as a derived column of its survey."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from string import Formatter
from typing import Any

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.basics.matching import python_values
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.derived import define
from sqlsurvey.data.rows.written import as_sql, equals
from sqlsurvey.engines.templates import added, dialect_macros, number
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.regression import fit_of
from sqlsurvey.statistics.models.formula import Factor
from sqlsurvey.statistics.models.glm import glms
from sqlsurvey.statistics.models.regression import Regression


def predict(origin: Origin, name: str) -> Dataset:
    [model], dataset = origin.plan.statistics, origin.dataset
    assert isinstance(model, Regression)
    if model.family == "cox" or model.family not in glms():
        raise QueryError(
            f"A {model.family} model has no one mean to predict."
            + (" Use " + argument("margins") + "." if model.family != "cox" else "")
        )
    writing = _Writing(origin, glms()[model.family].sql)
    by, keys = origin.plan.scope.by, [python_values(one) for one in origin.keys.values]
    whens = [
        f"WHEN {writing.present()} AND {writing.at(dict(zip(by, values, strict=True)))} "
        f"THEN {writing.mean(domain)}"
        for domain, values in enumerate(zip(*keys, strict=True) if by else [()])
    ]
    with dataset.engine.session() as session:
        text = f"CAST(CASE {' '.join(whens)} END AS DOUBLE)"
        definitions = define(session, dataset.relation, dataset.definitions, {name: text})
    return replace(dataset, definitions=definitions, predictions=(*dataset.predictions, name))


class _Writing:
    """Writes a fitted model as a user's expression."""

    def __init__(self, origin: Origin, formulas: Mapping[str, str]) -> None:
        self._dataset, self._fit, self._formulas = origin.dataset, fit_of(origin), formulas
        self._macros = dialect_macros(self._dataset.engine.dialect)
        self._matrix = self._fit.setup.matrix
        categories = self._matrix.coding.categories
        self._levels = {factor: python_values(one.values) for factor, one in categories.items()}

    def present(self) -> str:
        """The condition that a row has every predictor, at a level that the model knows."""
        formula = self._matrix.formula
        columns = [*(f.column for f in formula.factors if f not in self._levels), *formula.offsets]
        tests = [f"{as_sql(self._dataset.columns, column)} IS NOT NULL" for column in columns]
        for factor, values in self._levels.items():
            tests.append(f"({added([self.at({factor.column: v}) for v in values], ' OR ')})")
        return added(["TRUE", *tests], " AND ")

    def at(self, values: Mapping[Column, Any]) -> str:
        """The condition that some columns have certain values."""
        names = self._dataset.columns
        tests = [equals(self._macros, as_sql(names, column), x) for column, x in values.items()]
        return " AND ".join(tests) or "TRUE"

    def mean(self, domain: int) -> str:
        """The predicted mean in one domain. A certain level's is its one outcome."""
        whens = [
            f"WHEN {self._at_levels(levels)} THEN {number(outcome)}"
            for own, levels, outcome in self._fit.setup.certain.outcomes
            if own == domain
        ]
        fit, own = self._fit, self._fit.domain_numbers == domain
        values = np.where(fit.notes[Note.ALIASED], 0, fit.estimates.values)[own]
        terms = self._matrix.coding.columns
        for _, levels in (terms[n] for n in np.flatnonzero(np.isnan(values))):
            whens.append(f"WHEN {self._at_levels(levels)} THEN NULL")
        mean = self._macros.bind("eta", self._eta(np.nan_to_num(values)), self._formula("mu"))
        return f"CASE {' '.join(whens)} ELSE {mean} END" if whens else str(mean)

    def _eta(self, coefficients: Floats) -> str:
        def double(column: Column) -> str:
            return f"CAST({as_sql(self._dataset.columns, column)} AS DOUBLE)"

        addends = [*map(double, self._matrix.formula.offsets)]
        for (term, levels), value in zip(self._matrix.coding.columns, coefficients, strict=True):
            sql = " * ".join([f"({number(value)})", *(double(f.column) for f in term.numerics)])
            addends.append(
                f"CASE WHEN {self._at_levels(levels)} THEN {sql} ELSE 0 END" if levels else sql
            )
        return added(addends)

    def _at_levels(self, levels: Mapping[Factor, int]) -> str:
        return self.at({f.column: self._levels[f][level] for f, level in levels.items()})

    def _formula(self, name: str) -> str:
        text = self._formulas[name]
        parts: Sequence[str] = [part for _, part, _, _ in Formatter().parse(text) if part]
        return text.format_map({p: p if p == "eta" else f"({self._formula(p)})" for p in parts})
