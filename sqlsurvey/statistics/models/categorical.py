"""Models for a categorical response: multinomial and ordinal logits."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from sqlsurvey.basics.arrays import Floats, Ints, quotient
from sqlsurvey.core.terms import Expression, Intermediate, Operand, product
from sqlsurvey.engines.templates import added
from sqlsurvey.statistics.models.family import Coefficients, Family, RowLikelihood, only
from sqlsurvey.statistics.models.predictors import Part, Predictor, Predictors

_ENDLESS = 1e4
"""A linear predictor that stands for infinity."""


class _Categorical(Family):
    """A row's likelihood is the probability of its own level."""

    def __init__(self, weights: Floats, reference: int) -> None:
        """`weights` is the weight of each domain's rows at each level of the response."""
        self._shares = quotient(weights, weights.sum(axis=1, keepdims=True), 0)
        self._present = weights != 0
        self._reference = reference

    def prediction(
        self, predictors: Predictors, eta: Sequence[Operand], response: Ints
    ) -> tuple[Operand, Sequence[Operand]]:
        row = self.likelihood(predictors, eta, response)
        # A level that the domain lacks has a deviance of 690 or more, which stands for infinity.
        text = "CASE WHEN {deviance} > 690 THEN 0 ELSE exp(-{deviance} / 2) END"
        # In the SQL, the name "probability" belongs to the design's stages.
        probability = _named(predictors, "chance", text, deviance=row.deviance)
        return probability, [product(probability, slope) for slope in row.slopes]


class Multinomial(_Categorical):
    """ln(P(level) / P(reference)) = xᵀβ, with a β for each other level."""

    @property
    def _others(self) -> Ints:
        return np.delete(np.arange(self._shares.shape[1]), self._reference)

    def coefficients(self, columns: int) -> Coefficients:
        levels = np.repeat(self._others, columns)
        absent = ~self._present[:, levels] | ~self._present[:, [self._reference]]
        every = np.arange(len(levels))
        return Coefficients(every % columns, levels, absent, every)

    def predictors(self, design: Predictors, response: Ints) -> Predictors:
        each = []
        for number, level in enumerate(self._others):
            parts = [
                replace(
                    p,
                    coefficients=np.where(
                        p.coefficients < 0, -1, p.coefficients + number * design.size
                    ),
                )
                for p in only(design).parts
            ]
            impossible = np.where(self._present[design.domain, level], 0, -_ENDLESS)
            each.append(Predictor(parts, impossible, only(design).offset))
        return design.with_predictors(len(each) * design.size, each)

    @np.errstate(all="ignore")
    def start(self, fitted: Floats, constant: Floats, offset: Floats) -> Floats:
        logits = np.log(self._shares[:, self._others] / self._shares[:, [self._reference]])
        logits = np.where(np.isfinite(logits), logits, 0)
        return (logits[:, :, None] * constant[:, None] - offset[:, None]).reshape(len(logits), -1)

    def on_coefficients(self, matrices: Floats) -> Floats:
        return np.asarray(np.kron(np.eye(len(self._others)), matrices), np.float64)

    def likelihood(
        self, predictors: Predictors, eta: Sequence[Operand], response: Ints
    ) -> RowLikelihood:
        count = range(len(eta))
        odds = {
            f"odds_{n}": _named(
                predictors, "odds", "exp(greatest(least({eta}, 300), -150))", eta=eta[n]
            )
            for n in count
        }
        whole = _named(predictors, "whole", added(["1", *(f"{{{name}}}" for name in odds)]), **odds)
        p = [
            _named(predictors, "p", "{odds} / {whole}", odds=one, whole=whole)
            for one in odds.values()
        ]
        y = [predictors.for_cells("at_level", (response == level) * 1.0) for level in self._others]
        slopes = [_named(predictors, "score", "{y} - {p}", y=y[n], p=p[n]) for n in count]
        curvature = {
            (a, b): Expression("{a} * (1 - {a})" if a == b else "-{a} * {b}", a=p[a], b=p[b])
            for a, b in combinations_with_replacement(count, 2)
        }
        own = {f"own_{n}": product(y[n], eta[n]) for n in count}
        deviance = Expression(
            f"2 * (ln({{whole}}) - ({added([f'{{{n}}}' for n in own])}))", whole=whole, **own
        )
        return RowLikelihood(slopes, curvature, curvature, deviance)


class Ordinal(_Categorical):
    """logit P(y ≤ k) = κ_k − xᵀβ. The thresholds κ take the intercept's place, and come first.

    A row has two linear predictors: for its own level's threshold, and for the one below.
    """

    @property
    def _thresholds(self) -> int:
        return int(self._shares.shape[1] - 1)

    def coefficients(self, columns: int) -> Coefficients:
        count, slopes = self._thresholds, np.arange(1, columns)
        levels = np.append(np.arange(count), np.full(len(slopes), -1))
        absent = np.hstack(
            [self._own[:, :count] < 0, np.zeros((len(self._own), len(slopes)), bool)]
        )
        absent[self._present.sum(axis=1) < 2] = True
        order = np.roll(np.arange(len(levels)), -count)
        return Coefficients(np.append(np.zeros(count, int), slopes), levels, absent, order)

    @property
    def _own(self) -> Ints:
        """For each domain and level, its threshold. The highest level that occurs has none."""
        above = np.cumsum(self._present[:, ::-1], axis=1)[:, ::-1] > 1
        return np.where(self._present & above, np.arange(self._thresholds + 1), -1)

    def predictors(self, design: Predictors, response: Ints) -> Predictors:
        shift, offset = self._thresholds - 1, only(design).offset
        slopes = [
            Part(part.value, np.where(part.coefficients > 0, part.coefficients + shift, -1), -1)
            for part in only(design).parts[1:]
        ]
        # For each domain and level, the highest level that occurs up to it, and then below it.
        up_to = np.maximum.accumulate(np.where(self._present, np.arange(shift + 2), -1), axis=1)
        below = np.hstack([np.full((len(up_to), 1), -1), up_to[:, :-1]])
        each = []
        for levels in (up_to[design.domain, response], below[design.domain, response]):
            threshold = np.where(levels < 0, -1, self._own[design.domain, levels])
            constants = np.where(levels < 0, -_ENDLESS, np.where(threshold < 0, _ENDLESS, 0))
            negated = None if offset is None else product(-1, offset)
            each.append(Predictor([Part(1, threshold), *slopes], constants, negated))
        return design.with_predictors(design.size + shift, each)

    def start(self, fitted: Floats, constant: Floats, offset: Floats) -> Floats:
        logits = special.logit(np.cumsum(self._shares, axis=1)[:, :-1])
        return np.hstack([np.where(np.isfinite(logits), logits, 0) + offset[:, :1], -offset[:, 1:]])

    def on_coefficients(self, matrices: Floats) -> Floats:
        count, columns = self._thresholds, self.coefficients(matrices.shape[1]).columns
        found = matrices[:, columns][:, :, columns]
        found[:, :count, :count] = np.eye(count)
        found[:, :count, count:] *= -1
        return found

    def likelihood(
        self, predictors: Predictors, eta: Sequence[Operand], response: Ints
    ) -> RowLikelihood:
        cumulative = "1 / (1 + exp(greatest(least(-{eta}, 150), -150)))"
        high, low = (_named(predictors, "up_to", cumulative, eta=one) for one in eta)
        high_rest, low_rest = (
            _named(predictors, "above", cumulative, eta=product(-1, one)) for one in eta
        )
        # P = high − low, written so that it keeps its digits when both are near 1.
        p = _named(
            predictors,
            "p",
            "greatest({h} * {lr} - {l} * {hr}, 1e-150)",
            h=high,
            l=low,
            hr=high_rest,
            lr=low_rest,
        )
        up = _named(predictors, "score", "{f} * {rest} / {p}", f=high, rest=high_rest, p=p)
        down = _named(predictors, "score", "-{f} * {rest} / {p}", f=low, rest=low_rest, p=p)
        curvature = {
            (0, 0): Expression("{u} * ({u} + {f} - {rest})", u=up, f=high, rest=high_rest),
            (0, 1): product(up, down),
            (1, 1): Expression("{u} * ({u} + {f} - {rest})", u=down, f=low, rest=low_rest),
        }
        return RowLikelihood([up, down], curvature, curvature, Expression("-2 * ln({p})", p=p))


def _named(predictors: Predictors, name: str, text: str, /, **operands: Operand) -> Operand:
    return Intermediate(Expression(text, **operands), predictors.valid, name)
