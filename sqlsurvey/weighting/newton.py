"""Find the factors that meet the totals, for the weight and every replicate at once.

With numeric controls, each step of Newton's method is one pass over the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints, Mask, quotient

_STEPS = 400
_PATIENCE = 100
"""How many steps the search may take without halving the shortfall."""
_MET = 4e-15
"""The relative shortfall to aim for. A replicate that misses the population's size by some
share errs by that share in every total."""
_NEAR = 1e-4
"""Below this relative shortfall, the slopes of an earlier step may be used again."""
ACCEPTED = 1e-9
"""The share by which a total may be missed, where rounding keeps the search from getting nearer."""
_MOST_DENSE = 20_000
"""Up to so many profiles times cells, making sparse matrices costs far more than it saves."""


def cross_products(members: sparse.csr_array, moments: Floats) -> sparse.csr_array | Floats:
    """Σ w·x·xᵀ, assembled from each profile's cross products of 1 and the numeric controls."""
    numeric = moments[:, 1:, 1:].sum(axis=0)
    if members.shape[0] * members.shape[1] <= _MOST_DENSE:
        x = members.toarray()
        mixed = x.T @ moments[:, 0, 1:]
        return np.block([[x.T * moments[:, 0, 0] @ x, mixed], [mixed.T, numeric]])
    counts = members.T @ sparse.diags_array(moments[:, 0, 0]) @ members
    mixed = members.T @ moments[:, 0, 1:]
    blocks = [[counts, mixed], [mixed.T, numeric]]
    return sparse.block_array([[sparse.coo_array(b) for b in row] for row in blocks]).tocsr()


class System:
    """The linear equations of a Newton step. Some may be redundant, as with any two margins.

    The first margin's cells do not overlap, so they are eliminated at no cost, however many
    there are. The other totals take a pseudo-inverse.
    """

    def __init__(self, matrix: sparse.csr_array | Floats, first: int) -> None:
        diagonal = matrix.diagonal()
        self._first = first
        self._inverse = quotient(np.ones(first), diagonal[:first], 0)[:, None]
        others = matrix[:, first:]
        others = others if isinstance(others, np.ndarray) else others.toarray()
        self._mixed = others[:first]
        rest = others[first:] - self._mixed.T @ (self._inverse * self._mixed)
        scale = quotient(np.ones(len(rest)), np.sqrt(np.abs(diagonal[first:])), 0)
        sizes, directions = np.linalg.eigh(rest * scale * scale[:, None])
        kept = np.abs(sizes) > 1e-11
        directions = directions[:, kept] * scale[:, None]
        self._rest = directions / sizes[kept] @ directions.T

    def solve(self, right: Floats) -> Floats:
        """A solution for each column."""
        top = self._inverse * right[: self._first]
        bottom = self._rest @ (right[self._first :] - self._mixed.T @ top)
        return np.vstack([top - self._inverse * (self._mixed @ bottom), bottom])


@dataclass(frozen=True)
class Moments:
    """Sums for each weight and profile, over 1 and the numeric controls x."""

    totals: Floats
    """Σ w·g·x"""
    slopes: Floats
    """Σ w·g′·x·xᵀ. Empty unless the slopes were asked for."""

    def of(self, profiles: Mask) -> "Moments":
        """The same sums, with 0 for all but some profiles."""
        totals = np.where(profiles[:, None], self.totals, 0)
        return Moments(totals, np.where(profiles[:, None, None], self.slopes, 0))


@dataclass(frozen=True)
class KnownTotals:
    """The totals to meet: each margin's cells, and then the numeric ones."""

    members: sparse.csr_array
    first: int
    """How many cells the first margin has."""
    wanted: Floats
    """Weights by totals."""
    levels: Floats
    """The amount that centring has taken off each total."""

    def reached(self, moments: Moments) -> Floats:
        """Weights by totals."""
        totals = moments.totals
        return np.hstack([totals[:, :, 0] @ self.members, totals[:, :, 1:].sum(axis=1)])

    def linear_moments(self, unadjusted: Moments, point: Floats, weights: Ints, _: bool) -> Moments:
        """Some weights' moments under the factors 1 + xᵀλ, from those before any adjustment."""
        cells, slopes = self.members.shape[1], unadjusted.slopes[weights]
        offsets = point[weights, :cells] @ self.members.T
        change = slopes[..., 0] * offsets[..., None]
        change += np.einsum("wpij,wj->wpi", slopes[..., 1:], point[weights, cells:])
        return Moments(unadjusted.totals[weights] + change, slopes)

    def system(self, slopes: Floats) -> System:
        return System(cross_products(self.members, slopes), self.first)

    def sizes(self, unadjusted: Moments, growth: float) -> Floats:
        """The scale of each total's shortfall, once weights have grown so much."""
        squares = np.abs(cross_products(self.members, unadjusted.slopes[0]).diagonal())
        cells, weight = self.members.shape[1], abs(unadjusted.totals[0, :, 0].sum())
        growth = self.wanted[0, : self.first].sum() / weight if self.first else min(growth, 1)
        typical = growth * np.concatenate([squares[:cells], np.sqrt(squares[cells:] * weight)])
        # Centring leaves nothing of a constant but rounding, which is no measure.
        typical = np.where(typical < 1e-12 * np.abs(self.levels), np.abs(self.levels), typical)
        return np.asarray(np.maximum(np.abs(self.wanted), typical + 1e-300))


def solve(
    equations: KnownTotals,
    moments: Callable[[Floats, Ints, bool], Moments],
    unadjusted: Moments,
    start: Floats,
    current: Moments,
) -> tuple[Floats, Floats, float]:
    """The multipliers λ as weights by totals, the relative shortfalls, and the weight's new sum.

    Args:
        moments: Gives some weights' moments at a point, with the slopes if they are asked for.
        unadjusted: The moments of the weights before this step.
        current: The moments at `start`.
    """
    point, before = start.copy(), unadjusted.totals[:, :, 0].sum(axis=1)
    sums = current.totals[:, :, 0].sum(axis=1)
    # Rows at a bound have no slope, but must be able to leave it. So, as in Levenberg and
    # Marquardt's method, a small multiple of the slopes before adjustment is added.
    ridge = np.full(len(point), 1e-3)
    short, slopes = equations.wanted - equations.reached(current), current.slopes.copy()
    step, retrying = np.zeros_like(point), np.zeros(len(point), bool)
    best, waited = np.full(len(point), np.inf), np.zeros(len(point), int)
    for _ in range(_STEPS):
        growth = np.abs(quotient(sums, before, 1))
        worst = np.abs(short / equations.sizes(unadjusted, growth[0])).max(axis=1)
        # Near the solution the slopes hardly change, and they are most of a pass's sums.
        renew = bool(np.any((worst > ACCEPTED) & ((worst > _NEAR) | (worst > best / 100))))
        nearer = worst < best / 2
        best, waited = np.where(nearer, worst, best), np.where(nearer, 0, waited + 1)
        # Rounding may keep a weight just short, and more steps would not help it.
        unmet = (worst > _MET) & (waited < np.where(worst < ACCEPTED, 3, _PATIENCE))
        if not unmet.any():
            break
        for weight in np.flatnonzero(unmet & ~retrying):
            share = ridge[weight] * min(growth[weight], 1) * min(worst[weight], 1)
            system = equations.system(slopes[weight] + share * unadjusted.slopes[weight])
            step[weight] = system.solve(short[weight, :, None])[:, 0]
        step[~unmet] = 0
        trial = moments(point + step, tried := np.flatnonzero(unmet), renew)
        after = short.copy()
        after[tried] = equations.wanted[tried] - equations.reached(trial)
        # The shortfall is the slope of a concave function, so a step that overshoots turns it.
        gain, rest = (short * step).sum(axis=1), (after * step).sum(axis=1)
        overshot = ~(rest >= -0.5 * np.abs(gain))
        # The ridge grows after a whole step that went too far, and shrinks after any other.
        ridge = np.clip(ridge * np.where(retrying, 1, np.where(overshot, 10, 0.3)), 1e-8, 100)
        retrying, taken = overshot, ~overshot
        point[taken] += step[taken]
        short[taken], moved = after[taken], taken[tried]
        sums[tried[moved]] = trial.totals[moved, :, 0].sum(axis=1)
        if trial.slopes.size:
            slopes[tried[moved]] = trial.slopes[moved]
        step[retrying] *= np.clip(quotient(gain, gain - rest, 0.5), 0.1, 0.5)[retrying, None]
    return point, np.abs(short / equations.sizes(unadjusted, growth[0])), float(sums[0])
