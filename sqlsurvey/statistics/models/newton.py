"""Solve a model's score equations by Newton's method, in every domain from the same passes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints, Mask, quotient
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.replicate_terms import ByReplicate
from sqlsurvey.core.terms import EVERY_ROW, Term, product
from sqlsurvey.statistics.models.family import Family, RowLikelihood
from sqlsurvey.statistics.models.linear_algebra import invert, null_vectors, quadratic
from sqlsurvey.statistics.models.predictors import FULL_SAMPLE, Predictors

CONVERGED = 1e-9
"""The error that may be left in the linear predictors, as a root mean square."""
ROUNDING = 1e-7
"""A step below this that is no smaller than the last is only rounding."""
_MOST_PASSES = 60
_LONGEST_STEP = 3
_LONGEST_GUESS = 0.3
"""A replicate whose guess would move the linear predictors further than this starts without it."""
_FIRST_STEP, _LATER_STEP = 1e-2, 1e-6
"""A replicate goes on while a step moves any coefficient by more than this share of its spread.
A level with very little weight hardly shows in a root mean square. A short first step is enough,
since it shows that the guess was nearly right, and Newton's method then squares the error."""
_VANISHED = 1e-9
"""If the information along a step has shrunk by this factor, coefficients are running away."""


@dataclass(frozen=True)
class Equations:
    """One model's score equations."""

    family: Family
    predictors: Predictors
    response: Ints
    """Each cell's level of the response, if that is categorical."""
    skipped: Mask
    """Domains by coefficients: those that are held at 0, since they can't be estimated."""
    moments: Floats
    """For each domain, the weighted mean of x·xᵀ, by which a step's size is measured."""

    def likelihood(self, coefficients: Floats) -> RowLikelihood:
        eta = self.predictors.on_rows(coefficients)
        return self.family.likelihood(self.predictors, eta, self.response)

    async def derivatives(
        self, sample: DomainSample, coefficients: Floats, weight: Term, wanted: tuple[bool, bool]
    ) -> tuple[Floats, Floats]:
        """One pass: the gradient and the observed information, as far as each is `wanted`."""
        row, predictors, none = self.likelihood(coefficients), self.predictors, np.zeros(0)
        slopes = predictors.gradient_terms(row.slopes, weight) if wanted[0] else []
        products = predictors.information_terms(row.curvature, weight) if wanted[1] else {}
        totals = await sample.totals(without_scores=[*slopes, *products.values()])
        return (
            predictors.gradient(totals, slopes) if slopes else none,
            predictors.information(totals, products) if products else none,
        )

    @property
    def numbers(self) -> int:
        """About how many numbers such a pass brings to Python for each weight."""
        predictors = self.predictors
        terms = len(predictors.gradient_terms([1] * len(predictors.each)))
        return len(predictors.domain) * terms**2 + self.skipped.size * predictors.size

    def size(self, steps: Floats) -> Floats:
        """How far each domain's step moves its linear predictors, as a root mean square."""
        return np.sqrt(np.abs(quadratic(self.moments, steps))) / self.family.step_unit()


@dataclass(frozen=True)
class Solved:
    coefficients: Floats
    separated: Mask
    """The domains whose coefficients grow without end."""
    unconverged: Mask
    lost: Mask
    """Domains by coefficients: those that the full sample determines, but a replicate does not."""

    @property
    def failed(self) -> Mask:
        return self.separated | self.unconverged


@dataclass(frozen=True)
class Refits:
    """Some replicates, and their first steps from the full sample's solution.

    Each array is replicates by domains by coefficients.
    """

    numbers: Ints
    dropped: Mask
    """Replicates by cells: those whose rows leave that replicate's fit."""
    gradient: Floats
    """The score at the full sample's solution."""
    guess: Floats
    """The first step from there, were the information the full sample's."""
    spread: Floats
    """The root mean square of all the replicates' guesses, as domains by coefficients."""

    def take(self, some: slice) -> "Refits":
        arrays = self.numbers[some], self.dropped[some], self.gradient[some], self.guess[some]
        return Refits(*arrays, self.spread)

    def weight(self, sample: DomainSample, predictors: Predictors, some: Ints) -> Term:
        """The term that totals the weights of some of these replicates."""
        weight = sample.replicate_weight
        if (dropped := self.dropped[some]).any():
            weight = product(weight, ByReplicate("fitted", predictors.cell_number, 1.0 - dropped))
        return Term(1, EVERY_ROW, weight, replicates=tuple(self.numbers[some].tolist()))


async def newton(
    sample: DomainSample,
    equations: Equations,
    start: Floats,
    wanted: Mask,
    refits: Refits | None = None,
) -> Solved:
    """Solve the equations of the `wanted` domains, under the full sample's weight or replicates.

    With `refits`, every array of the solution has a first axis of replicates.
    """
    predictors, is_linear = equations.predictors, equations.family.is_linear
    shape = refits.guess.shape if refits else start.shape
    coefficients, going = np.zeros(shape) + start, np.zeros(shape[:-1], bool) | wanted
    separated, lost = np.zeros_like(going), np.zeros(shape, bool)
    skipped = lost | equations.skipped
    step, (gain, last) = np.zeros(shape), np.zeros((2, *going.shape))
    renew, tolerance = True, np.full(going.shape, CONVERGED)
    gradient, information = np.zeros(shape), np.zeros((*shape, shape[-1]))
    if refits:
        distance, gradient = equations.size(refits.guess), refits.gradient.copy()
        tolerance = 100 * CONVERGED * np.minimum(distance, 0.1) + 1e-14
        if not is_linear:
            # The guess takes no pass, and in a large sample leaves just one step to go.
            step = np.where((going & (distance < _LONGEST_GUESS))[..., None], refits.guess, 0)
            coefficients += step
            gain, last = (gradient * step).sum(axis=-1), equations.size(step)
    for count in range(_MOST_PASSES):
        if not going.any():
            break
        some = np.flatnonzero(going.any(axis=1)) if refits else slice(None)
        weight = refits.weight(sample, predictors, np.asarray(some)) if refits else FULL_SAMPLE
        needs_gradient = not (refits and is_linear)
        found = await equations.derivatives(
            sample, coefficients[some], weight, (needs_gradient, renew)
        )
        if needs_gradient:
            gradient[some] = found[0]
        if renew:
            information[some] = found[1]
            inverse, aliased = _of_each(invert, information, skipped)
        if count == 0:
            lost = _of_each(_lost, information, inverse, aliased & ~skipped)[0]
            skipped, typical = aliased, quotient(_trace(information), _trace(equations.moments), 0)

        # The score is the slope of a concave function, so a step that overshoots turns it round.
        turned = (gradient * step).sum(axis=-1) < -0.5 * np.abs(gain)
        overshot = going & (last > ROUNDING) & turned
        proposed = np.einsum("...ij,...j->...i", inverse, gradient)
        size = equations.size(proposed)
        flat = np.abs(quadratic(information, proposed)) < _VANISHED * typical * size**2
        separated |= going & ~overshot & ((aliased != skipped).any(axis=-1) | flat) & (count > 0)
        going &= ~separated
        if is_linear:
            coefficients += proposed * going[..., None]
            return Solved(coefficients, separated, going & False, lost)

        longest = np.maximum(_LONGEST_STEP, equations.size(coefficients))
        proposed *= np.minimum(1, quotient(longest, size, 1))[..., None]
        forward = going & ~overshot
        step = np.where(overshot[..., None], step / 2, np.where(forward[..., None], proposed, 0))
        coefficients += np.where(overshot[..., None], -step, step)
        gain = np.where(overshot, gain / 2, (gradient * step).sum(axis=-1))

        # The error that a step leaves follows from how fast the steps are shrinking.
        rate = quotient(size, last, 0)
        left = size * (np.maximum(rate**2, size * np.where(last > 0, 1, 10)) if renew else 2 * rate)
        settled = left <= tolerance
        if refits:
            most = (_LATER_STEP if count else _FIRST_STEP) * refits.spread
            settled &= (np.abs(step) <= most).all(axis=-1)
        going &= ~(forward & (settled | ((size < ROUNDING) & (rate > 0.5))))
        # Near the solution the information hardly changes, and takes most of a pass's sums.
        renew = bool(np.any(going & (overshot | (size > 0.01) | (rate > 0.05)))) or not refits
        last = np.where(overshot, last / 2, size)
    return Solved(coefficients, separated, going, lost)


def _lost(information: Floats, inverse: Floats, aliased: Mask) -> tuple[Mask]:
    return (np.asarray(null_vectors(information, inverse, aliased).any(axis=2)),)


def _of_each(function: Callable[..., Sequence[Any]], matrices: Floats, *others: Any) -> list[Any]:
    """Apply a function of each domain's matrix to every replicate's domains."""
    lead = matrices.shape[:-2]
    found = function(*(x.reshape(-1, *x.shape[len(lead) :]) for x in (matrices, *others)))
    return [x.reshape(*lead, *x.shape[1:]) for x in found]


def _trace(matrices: Floats) -> Floats:
    return np.asarray(np.abs(np.trace(matrices, axis1=-2, axis2=-1)))
