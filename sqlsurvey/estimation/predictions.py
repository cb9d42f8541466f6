"""A model's predicted means, as a derived column of its survey."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from string import Formatter
from typing import Any

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.basics.matching import exact_values
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.derived import Definitions, define
from sqlsurvey.data.rows.written import as_sql, equals
from sqlsurvey.engines.expressions import MAX_LENGTH
from sqlsurvey.engines.templates import added, dialect_macros, number
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.regression import fit_of
from sqlsurvey.statistics.models.formula import Factor
from sqlsurvey.statistics.models.glm import glms
from sqlsurvey.statistics.models.linear_algebra import NEGLIGIBLE
from sqlsurvey.statistics.models.regression import Regression

_ROUNDING = 1e-5
"""A sum counts as 0 if it is below this share of its parts' sizes."""


def predict(origin: Origin, name: str) -> Dataset:
    """Add the column. Each imputation has the predictions of its own fit, as with margins."""
    [model], dataset = origin.plan.statistics, origin.dataset
    assert isinstance(model, Regression)
    if model.family == "cox" or model.family not in glms():
        raise QueryError(
            f"A {model.family} model has no one mean to predict."
            + (" Use " + argument("margins") + "." if model.family != "cox" else "")
        )
    each = [_defined(copy, name, glms()[model.family].sql) for copy in origin.copies() or [origin]]
    imputations = tuple(
        replace(one, definitions={**one.definitions, name: own[name]})
        for one, own in zip(dataset.imputations, each, strict=False)
    )
    predictions = (*dataset.predictions, name)
    return replace(dataset, definitions=each[0], imputations=imputations, predictions=predictions)


def _defined(origin: Origin, name: str, formulas: Mapping[str, str]) -> Definitions:
    """The dataset's derived columns, and then the predictions of its own fit."""
    dataset, by, writing = origin.dataset, origin.plan.scope.by, _Writing(origin, formulas)
    # The keys may include domains that only other imputations have.
    keys = [exact_values(one.take(origin.keys.places[0])) for one in origin.keys.values]
    whens = [
        f"WHEN {writing.present()} AND {writing.at(dict(zip(by, values, strict=True)))} "
        f"THEN {writing.mean(domain)}"
        for domain, values in enumerate(zip(*keys, strict=True) if by else [()])
    ]
    text = f"CAST(CASE {' '.join(whens)} END AS DOUBLE)"
    if len(text) > MAX_LENGTH:
        raise QueryError(
            f"The predictions' formula is longer than {MAX_LENGTH:,} characters. Fit the model "
            "with fewer domains or terms."
        )
    with dataset.engine.session() as session:
        return define(session, dataset.relation, dataset.definitions, {name: text})


class _Writing:
    """Writes a fitted model as a user's expression."""

    def __init__(self, origin: Origin, formulas: Mapping[str, str]) -> None:
        self._dataset, self._fit, self._formulas = origin.dataset, fit_of(origin), formulas
        self._macros = dialect_macros(self._dataset.engine.dialect)
        self._matrix = self._fit.setup.matrix
        categories = self._matrix.coding.categories
        self._levels = {factor: exact_values(one.values) for factor, one in categories.items()}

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
        """The predicted mean in one domain. At a certain level, that is the one outcome."""
        whens = [
            f"WHEN {self._at_levels(levels)} THEN {number(outcome)}"
            for own, levels, outcome in self._fit.setup.certain.outcomes
            if own == domain
        ]
        setup, count = self._fit.setup, len(self._fit.setup.reporting)
        values = setup.reporting[domain] @ self._fit.solved.values.reshape(count, -1)[domain]
        for vector in self._undetermined[domain].T:
            if parts := self._products(vector):
                gross = added([f"abs({part})" for part in parts])
                whens.append(
                    f"WHEN abs({added(parts)}) > {number(_ROUNDING)} * ({gross}) THEN NULL"
                )
        offsets = map(self._double, self._matrix.formula.offsets)
        eta = added([number(0), *offsets, *self._products(np.nan_to_num(values))])
        mean = self._macros.bind("eta", eta, self._formula("mu"))
        mean = "NULL" if np.isnan(values).any() else mean
        return f"CASE {' '.join(whens)} ELSE {mean} END" if whens else str(mean)

    @cached_property
    def _undetermined(self) -> Floats:
        """For each domain, as columns, the null vectors of the design matrix.

        A row that is not orthogonal to them has no prediction, as at a level that the domain lacks.
        """
        vectors = self._fit.setup.null_vectors
        to_given = self._matrix.to_given(len(vectors))
        given, gross = to_given @ vectors, np.abs(to_given) @ np.abs(vectors)
        return np.where(np.abs(given) < NEGLIGIBLE * gross, 0, given)

    def _products(self, coefficients: Floats) -> list[str]:
        """Each coefficient other than 0, times its column of the design matrix."""
        found = []
        for (term, levels), value in zip(self._matrix.coding.columns, coefficients, strict=True):
            if value:
                numerics = (self._double(factor.column) for factor in term.numerics)
                sql = " * ".join([f"({number(value)})", *numerics])
                found.append(
                    f"CASE WHEN {self._at_levels(levels)} THEN {sql} ELSE 0 END" if levels else sql
                )
        return found

    def _double(self, column: Column) -> str:
        return f"CAST({as_sql(self._dataset.columns, column)} AS DOUBLE)"

    def _at_levels(self, levels: Mapping[Factor, int]) -> str:
        return self.at({f.column: self._levels[f][level] for f, level in levels.items()})

    def _formula(self, name: str) -> str:
        text = self._formulas[name]
        parts: Sequence[str] = [part for _, part, _, _ in Formatter().parse(text) if part]
        return text.format_map({p: p if p == "eta" else f"({self._formula(p)})" for p in parts})
