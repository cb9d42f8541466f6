"""Sampford's design, which has exactly the probabilities asked for, and known joint ones.

A sample s has probability in proportion to Σ(1 − π) over s, times its probability under Poisson
sampling. So it is one marked unit and a Poisson sample of the rest that has n − 1 units. Sums
over all samples of a size are coefficients of a polynomial, read off its values on a circle.
"""

import hashlib
from itertools import count

import numpy as np
from numpy.typing import NDArray

from sqlsurvey.basics.arrays import Floats, Ints


def uniforms(text: str, size: int) -> Floats:
    """Numbers between 0 and 1, from the first 52 bits of each 8 bytes of the text's SHAKE-256."""
    bits = np.frombuffer(hashlib.shake_256(text.encode()).digest(8 * size), ">u8") >> 12
    return np.asarray((bits + 0.5) / 2.0**52)


class Sampford:
    """The design for probabilities below 1 that add up to a whole number."""

    def __init__(self, probability: Floats) -> None:
        self._probability = p = probability
        self.n = round(p.sum())
        # Sizes this far from n have no probability to speak of. An odd count avoids z = −1.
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
        """The places of the units drawn, in order."""
        p = self._probability
        pairs = zip(self._weights, self._circle, strict=True)
        reach = np.cumsum(
            (1 - p) * np.maximum(sum((w * _included(p, z)).real for w, z in pairs), 0)
        )
        marked = int(np.searchsorted(reach, uniforms(f"{stream}:0", 1)[0] * reach[-1]))
        if self.n == 1:
            return np.array([marked])
        tilted = np.insert(_with_sum(np.delete(p, marked), self.n - 1), marked, 1)
        # The size wanted is now the likeliest, so about 2.5 standard deviations' tries find it.
        tries = (np.flatnonzero(uniforms(f"{stream}:{n}", len(p)) < tilted) for n in count(1))
        return next(drawn for drawn in tries if len(drawn) == self.n)

    def joint(self, units: Ints) -> Floats:
        """The joint probabilities of some units. The diagonal means nothing."""
        p = self._probability[units, None]
        inside = _included(p, self._circle)
        half = (inside * (self._sums / 2 + (1 - p) * (1 - inside)) * self._weights) @ inside.T
        return np.asarray((half + half.T).real)


def _included(p: Floats, z: complex | NDArray[np.complex128]) -> NDArray[np.complex128]:
    return np.asarray(p * z / (1 - p + p * z))


def _with_sum(p: Floats, total: int) -> Floats:
    """Probabilities with odds in the same proportions, which leaves samples of one size alike."""
    from scipy.optimize import brentq
    from scipy.special import expit, logit

    odds = logit(p)
    return np.asarray(
        expit(odds + brentq(lambda shift: expit(odds + shift).sum() - total, -800, 800))
    )
