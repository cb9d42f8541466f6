"""Predictive margins: the mean prediction, were every row of the model given one value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, Mask, quotient
from sqlsurvey.basics.matching import positions, python_values
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit, stack
from sqlsurvey.core.passes import together
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Operand, Term, ValidRows, Weight
from sqlsurvey.core.totals import Totals
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.statistics.models.design_matrix import Cells
from sqlsurvey.statistics.models.formula import Factor
from sqlsurvey.statistics.models.linear_algebra import NEGLIGIBLE
from sqlsurvey.statistics.models.predictors import Predictors
from sqlsurvey.statistics.models.regression import ModelFit, block_diagonal


@dataclass(frozen=True)
class Setting:
    """The formula's columns when one column is set to one value."""

    levels: Mapping[Factor, int]
    """Categorical factors that are that column itself, with their level."""
    values: Mapping[Column, Operand]
    """The other factors and offsets that read the margin's column, each with its new value."""


@dataclass(frozen=True, eq=False)
class Margins(Statistic):
    """θ = Σ w·m / N̂ for predictions m. Its score is gᵀ·(the coefficients' score) + (m − θ) / N̂."""

    model: ModelFit
    key: str | None
    """The column that is set, or None for the mean prediction."""
    shown: pa.Array
    """The value of each setting, for the result."""
    settings: Sequence[Setting]
    unconditional: bool
    """False to leave out the second part of the score, as if the predictors were fixed."""
    name = "margin"

    @property
    def categories(self) -> tuple[Column, ...]:
        changed = (value for setting in self.settings for value in setting.values.values())
        return (
            *self.model.setup.matrix.formula.columns,
            *(c for c in changed if isinstance(c, Column)),
        )

    async def fit(self, sample: DomainSample) -> Fit:
        response = self.model.setup.response
        levels = range(len(response) if response else 1)
        fits = await together(
            self._at(sample, setting, n) for setting in self.settings for n in levels
        )
        for number, fit in enumerate(fits):
            setting, level = divmod(number, len(levels))
            columns = {"level": pa.repeat(response.names[level], len(fit))} if response else {}
            keys = {self.key: self.shown.take(np.full(len(fit), setting))} if self.key else {}
            fits[number] = replace(fit, columns=columns, keys=keys)
        return stack(fits)

    async def _at(self, sample: DomainSample, setting: Setting, level: int) -> Fit:
        setup, solved, valid = self.model.setup, self.model.solved, self.valid
        predictors, domain, unknown = await self._predictors(sample, setting, level)
        # The margins' domains may divide the model's.
        summing = replace(
            predictors,
            domain=np.where(predictors.domain < 0, -1, domain),
            domain_count=len(unknown),
        )
        model_of = np.zeros(len(unknown), np.int64)
        np.maximum.at(model_of, domain, predictors.domain)
        levels, shape = (
            np.full(len(predictors.domain), level),
            (predictors.domain_count, predictors.size),
        )

        def predict(coefficients: Floats) -> tuple[Operand, Sequence[Operand]]:
            eta = predictors.on_rows(
                np.nan_to_num(coefficients).reshape(*coefficients.shape[:-1], *shape)
            )
            return setup.equations.family.prediction(predictors, eta, levels)

        prediction, slopes = predict(solved.values)
        m, products = valid.term("prediction", prediction), predictors.gradient_terms(slopes)
        totals = await sample.totals(
            m, valid.one, without_scores=products, split_by=predictors.cells.keys
        )
        size = totals.size(valid)
        mean = totals[m] / totals[valid.one]
        g = quotient(summing.gradient(totals, products), size.weighted_n[:, None], 0)
        own = solved.take((model_of[:, None] * shape[1] + np.arange(shape[1])).ravel())
        through_model = own.combined(block_diagonal(g[:, None, :]))
        margin = (through_model + mean if self.unconditional else through_model).with_values(
            mean.values
        )

        if every := tuple(range(sample.replicate_count)):
            refitted = predict((solved.values[:, None] + solved.deviations).T)[0]
            weight = sample.replicate_weight if self.unconditional else Weight()
            top, bottom = (
                Term(value, valid, weight, "prediction", every) for value in (refitted, 1)
            )
            sums = await sample.totals(without_scores=[top, bottom], split_by=predictors.cells.keys)
            deviations = quotient(sums.sum(top), sums.sum(bottom)) - mean.values[:, None]
            margin = replace(margin, deviations=deviations + 0 * through_model.deviations)

        # A margin can be estimated only if it is the same for every solution of the equations.
        moved = np.einsum("di,dij->dj", g, setup.null_vectors[model_of])
        scale = np.einsum("di,dij->dj", np.abs(g), np.abs(setup.null_vectors[model_of]))
        unknown |= (np.abs(moved) > NEGLIGIBLE * scale).any(axis=1)
        unknown |= setup.equations.skipped[model_of].all(axis=1)
        failed = np.asarray(np.isnan(solved.values).reshape(shape)[model_of].any(axis=1))
        notes = {
            Note.NO_MODEL: failed,
            Note.MARGIN_UNKNOWN: unknown & ~failed & (size.n > 0),
        }
        margin *= np.where(unknown | failed, np.nan, 1)
        for factor, code in setting.levels.items():
            margin = margin.marked(
                {Note.LONE_LEVEL: self.model.lone.levels[factor][model_of, code]}
            )
        whole = 1 if setup.equations.family.predicts_probability else None
        return Fit(margin, size, notes=notes, whole=whole)

    async def _predictors(
        self, sample: DomainSample, setting: Setting, level: int
    ) -> tuple[Predictors, Ints, Mask]:
        """A setting's predictors, each cell's domain, and the domains where a row has none."""
        setup = self.model.setup
        categories = setup.matrix.coding.categories
        keys = {
            f: setting.values.get(f.column, f.column) for f in categories if f not in setting.levels
        }
        columns = {factor: key for factor, key in keys.items() if isinstance(key, Column)}
        changed = [value for value in setting.values.values() if isinstance(value, Column)]
        defined = ValidRows(*self.valid.required, *changed)
        totals = await sample.totals(
            without_scores=[self.valid.one, defined.one], split_by=list(columns.values())
        )
        cells = Cells.of(totals.groups, sample.domains, list(columns.values()))
        codes = {f: self._codes(totals, f, column)[cells.example] for f, column in columns.items()}
        codes |= {
            factor: np.full(len(cells.domain), code) for factor, code in setting.levels.items()
        }
        of_model, count = setup.matrix.domains.classify(totals.groups)
        in_model = replace(cells, domain=of_model[cells.example], domain_count=count)
        design = setup.matrix.predictors(in_model, codes, setting.values)

        rows = totals.by(cells.grouping).size(defined).n * (design.domain >= 0)
        unknown = np.bincount(cells.domain, rows, cells.domain_count) < totals.size(self.valid).n
        predictors = setup.equations.family.predictors(design, np.full(len(rows), level))
        return predictors, cells.domain, unknown

    def _codes(self, totals: Totals, factor: Factor, column: Column) -> Ints:
        """Each group's place among the model's levels of a factor, or -1."""
        levels, known = (
            totals.groups.levels(column),
            self.model.setup.matrix.coding.categories[factor],
        )
        places = positions(python_values(levels.values), python_values(known.values))
        return np.array([*places, -1])[levels.codes]
