"""Balanced repeated replication, and Fay's variant of it."""

from itertools import count
from math import isqrt

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.variance.resampling.jackknife import pairs
from sqlsurvey.variance.resampling.units import Units


def half_samples(units: Units, method: str, rho: float) -> Floats:
    """Replicates by units: 1 ± (1 − rho)·√(1 − f), with each stratum's signs from one column."""
    firsts = pairs(units, method)
    matrix = next(m for order in count(len(firsts) + 1) if (m := hadamard(order)) is not None)
    # With its first column made constant, every other has as many of one sign as of the other.
    signs = (matrix * matrix[:, :1])[:, 1 : len(firsts) + 1]
    change = signs * (1 - rho) * np.sqrt(1 - units.probability[firsts])
    factors = np.ones((len(matrix), len(units.stratum)))
    factors[:, firsts], factors[:, firsts + 1] = 1 + change, 1 - change
    return factors


def hadamard(order: int) -> Floats | None:
    """A matrix of ±1 with orthogonal columns, by Paley's or Sylvester's rule, if they give one."""
    doubling = np.array([[1.0, 1], [1, -1]])
    if order <= 2:
        return doubling[:order, :order]
    if order % 4:
        return None
    if _is_prime(order - 1):
        return _conference(order - 1) + np.eye(order)
    if order % 8 == 4 and _is_prime(order // 2 - 1):
        on_diagonal = np.kron(np.eye(order // 2), [[1, -1], [-1, -1]])
        return np.asarray(np.kron(_conference(order // 2 - 1), doubling) + on_diagonal)
    half = hadamard(order // 2)
    return None if half is None else np.kron(doubling, half).astype(float)


def _conference(prime: int) -> Floats:
    """Paley's matrix: whether each difference is a square, modulo the prime, with a border."""
    numbers = np.arange(prime)
    is_square = np.full(prime, -1.0)
    is_square[numbers**2 % prime] = 1
    is_square[0] = 0
    matrix = np.zeros((prime + 1, prime + 1))
    matrix[0, 1:], matrix[1:, 0] = 1, is_square[-1]
    matrix[1:, 1:] = is_square[(numbers - numbers[:, None]) % prime]
    return matrix


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % divisor for divisor in range(2, isqrt(number) + 1))
