"""Solve the normal equations Σ w·x·xᵀ · b = r of the controls x."""

import numpy as np
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, quotient

_MOST_DENSE = 20_000
"""Up to so many profiles times cells, making sparse matrices costs far more than it saves."""


def cross_products(members: sparse.csr_array, moments: Floats) -> sparse.csr_array | Floats:
    """Σ w·x·xᵀ, from each profile's matrix of it for 1 and the numeric controls."""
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
    """KnownTotals that may be redundant, as two margins always are.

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
