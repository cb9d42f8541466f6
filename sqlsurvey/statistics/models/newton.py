"""Solve a model's score equations by Newton's method, in every domain from the same passes."""

from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints, Mask, quotient
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.terms import Operand
from sqlsurvey.statistics.models.family import Family, RowLikelihood
from sqlsurvey.statistics.models.linear_algebra import invert, null_vectors, quadratic
from sqlsurvey.statistics.models.predictors import Predictors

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
    """Domains by coefficients: those that these weights, unlike the full sample's, leave open."""

    @property
    def failed(self) -> Mask:
        return self.separated | self.unconverged


@dataclass(frozen=True)
class Replicate:
    """A replicate's weight, and what the full sample's last pass has found out for it."""

    weight: Operand
    gradient: Floats
    """Its score at the full sample's solution."""
    guess: Floats
    """Its first step from there, were its information the full sample's."""
    spread: Floats
    """The root mean square of all the replicates' guesses."""


async def newton(
    sample: DomainSample,
    equations: Equations,
    start: Floats,
    wanted: Mask,
    replicate: Replicate | None = None,
) -> Solved:
    """Solve the equations of the `wanted` domains, under the full sample's weight or another."""
    predictors, skipped = equations.predictors, equations.skipped
    coefficients, going = start.copy(), wanted.copy()
    separated, lost = np.zeros_like(wanted), np.zeros_like(skipped)
    step, gain, last = np.zeros_like(start), np.zeros(len(start)), np.zeros(len(start))
    renew, tolerance = True, np.full(len(start), CONVERGED)
    weight, known = None, None
    if replicate:
        weight, distance = replicate.weight, equations.size(replicate.guess)
        tolerance = 100 * CONVERGED * np.minimum(distance, 0.1) + 1e-14
        if equations.family.is_linear:
            known = replicate.gradient
        else:
            # The guess takes no pass, and in a large sample leaves just one step to go.
            step = np.where((going & (distance < _LONGEST_GUESS))[:, None], replicate.guess, 0)
            coefficients += step
            gain, last = (replicate.gradient * step).sum(axis=1), equations.size(step)
    for count in range(_MOST_PASSES):
        if not going.any():
            break
        row = equations.likelihood(coefficients)
        slopes = predictors.gradient_terms(row.slopes, weight) if known is None else []
        products = predictors.information_terms(row.curvature, weight) if renew else {}
        totals = await sample.totals(plain=[*slopes, *products.values()])
        gradient = predictors.gradient(totals, slopes) if known is None else known
        if renew:
            information = predictors.information(totals, products)
            inverse, aliased = invert(information, skipped)
        if count == 0:
            vectors = null_vectors(information, inverse, aliased & ~skipped)
            lost, skipped = np.asarray(vectors.any(axis=2)), aliased
            typical = quotient(_trace(information), _trace(equations.moments), 0)

        # The score is the slope of a concave function, so a step that overshoots turns it round.
        overshot = going & (last > ROUNDING) & ((gradient * step).sum(axis=1) < -0.5 * np.abs(gain))
        proposed = np.einsum("dij,dj->di", inverse, gradient)
        size = equations.size(proposed)
        flat = np.abs(quadratic(information, proposed)) < _VANISHED * typical * size**2
        separated |= going & ~overshot & ((aliased != skipped).any(axis=1) | flat) & (count > 0)
        going &= ~separated
        if equations.family.is_linear:
            return Solved(coefficients + proposed * going[:, None], separated, going & False, lost)

        longest = np.maximum(_LONGEST_STEP, equations.size(coefficients))
        proposed *= np.minimum(1, quotient(longest, size, 1))[:, None]
        forward = going & ~overshot
        step = np.where(overshot[:, None], step / 2, proposed * forward[:, None])
        coefficients += np.where(overshot[:, None], -step, step)
        gain = np.where(overshot, gain / 2, (gradient * step).sum(axis=1))

        # The error that a step leaves follows from how fast the steps are shrinking.
        rate = quotient(size, last, 0)
        left = size * (np.maximum(rate**2, size * np.where(last > 0, 1, 10)) if renew else 2 * rate)
        settled = left <= tolerance
        if replicate:
            most = (_LATER_STEP if count else _FIRST_STEP) * replicate.spread
            settled &= (np.abs(step) <= most).all(axis=1)
        going &= ~(forward & (settled | ((size < ROUNDING) & (rate > 0.5))))
        # Near the solution the information hardly changes, and takes most of a pass's sums.
        renew = bool(np.any(going & (overshot | (size > 0.01) | (rate > 0.05)))) or not replicate
        last = np.where(overshot, last / 2, size)
    return Solved(coefficients, separated, going, lost)


def _trace(matrices: Floats) -> Floats:
    return np.asarray(np.abs(np.trace(matrices, axis1=1, axis2=2)))
