"""Sampford's design: exact unequal inclusion probabilities, with known joint probabilities.

The probability of a sample s is proportional to Σ(1 − π) over s, times its probability under
Poisson sampling. So it can be drawn as one marked unit plus a Poisson sample of the others,
conditioned on having n − 1 units.

Sums over all samples of one size are coefficients of a generating polynomial. They are found by a
discrete Fourier transform of its values on the complex unit circle.
"""

import hashlib
from itertools import count

import numpy as np
from numpy.typing import NDArray

from sqlsurvey.basics.arrays import Floats, Ints


def uniforms(text: str, size: int) -> Floats:
    """Reproducible uniform numbers in (0, 1), seeded by `text`.

    Each is the first 52 bits of 8 bytes of the text's SHAKE-256. Seeded samples depend on this.
    """
    bits = np.frombuffer(hashlib.shake_256(text.encode()).digest(8 * size), ">u8") >> 12
    return np.asarray((bits + 0.5) / 2.0**52)


class Sampford:
    """Sampford's design for inclusion probabilities that are below 1 and sum to an integer."""

    def __init__(self, probability: Floats) -> None:
        self._probability = p = probability
        self.n = round(p.sum())
        # With this many points, the sample sizes that alias with n have negligible probability. An
        # odd count avoids z = −1.
        points = 2 * int(6 * np.sqrt(p @ (1 - p)) + 20) + 1
        circle, weights, sums = [], [], []
        for number in range(points // 2 + 1):
            z = np.exp(2j * np.pi * number / points)
            if abs(value := np.prod(1 - p + p * z)) < 1e-30:
                break
            circle.append(z)
            turn = np.exp(-2j * np.pi * (number * self.n % points) / points)
            weights.append(value * turn * (2 if number else 1))
            sums.append((1 - p) @ _included(p, z))
        self._circle, self._sums = np.array(circle), np.array(sums)
        self._weights = np.array(weights) / (np.array(weights) @ self._sums).real

    def draw(self, stream: str) -> Ints:
        """The indices of the units drawn, in ascending order. `stream` seeds the random numbers."""
        p = self._probability
        pairs = zip(self._weights, self._circle, strict=True)
        cumulative = np.cumsum(
            (1 - p) * np.maximum(sum((w * _included(p, z)).real for w, z in pairs), 0)
        )
        marked = int(np.searchsorted(cumulative, uniforms(f"{stream}:0", 1)[0] * cumulative[-1]))
        if self.n == 1:
            return np.array([marked])
        tilted = np.insert(_rescale_odds(np.delete(p, marked), self.n - 1), marked, 1)
        # The wanted size is now the most likely one. The expected number of tries is about 2.5
        # times the standard deviation of the size.
        tries = (np.flatnonzero(uniforms(f"{stream}:{n}", len(p)) < tilted) for n in count(1))
        return next(drawn for drawn in tries if len(drawn) == self.n)

    def joint(self, units: Ints) -> Floats:
        """The matrix of joint inclusion probabilities of `units`. Ignore its diagonal."""
        p = self._probability[units, None]
        inside = _included(p, self._circle)
        half = (inside * (self._sums / 2 + (1 - p) * (1 - inside)) * self._weights) @ inside.T
        return np.asarray((half + half.T).real)


def _included(p: Floats, z: complex | NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Each unit's term for being included, pz, over its factor in the polynomial, 1 − p + pz."""
    return np.asarray(p * z / (1 - p + p * z))


def _rescale_odds(p: Floats, total: int) -> Floats:
    """Multiply all odds by one factor, so that the probabilities sum to `total`.

    This leaves the distribution of Poisson samples of any one size unchanged.
    """
    from scipy.optimize import brentq
    from scipy.special import expit, logit

    odds = logit(p)
    return np.asarray(
        expit(odds + brentq(lambda shift: expit(odds + shift).sum() - total, -800, 800))
    )
