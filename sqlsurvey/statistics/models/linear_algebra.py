"""Invert information matrices in which some columns may repeat earlier ones."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import Floats, Mask, quotient

ALIASED_SHARE = 1e-11
"""A column is aliased if the columns before it leave less than this share of the squares."""
NEGLIGIBLE = 1e-7
"""A column plays no part in a relation among columns if its scaled coefficient is below this."""


def invert(matrices: Floats, skipped: Mask) -> tuple[Floats, Mask]:
    """Invert each domain's matrix, without the skipped columns and any aliased ones.

    Gives the inverses, with 0 in the columns left out, and a mask of those columns.
    """
    sizes = column_sizes(matrices)
    aliased = skipped | (sizes == 0)
    scale = np.where(aliased, 0, quotient(1, sizes, 0))
    scales = scale[:, :, None] * scale[:, None, :]
    scaled = matrices * scales + np.eye(matrices.shape[1]) * aliased[:, None, :]
    inverses = np.full(scaled.shape, np.inf)
    with suppress(np.linalg.LinAlgError):
        inverses = np.linalg.inv(scaled)
    # Only a nearly singular matrix needs its columns to be tried one by one.
    if (near := ~(np.abs(inverses).max(axis=(1, 2), initial=0) < 0.01 / ALIASED_SHARE)).any():
        found = orthogonalize(scaled[near], aliased[near], ALIASED_SHARE)
        inverses[near] = found.basis * found.inverse_squares[:, None] @ found.basis.swapaxes(1, 2)
        aliased[near] = found.dependent
    return inverses * scales, aliased


@dataclass(frozen=True)
class Orthogonal:
    """Each domain's columns, less their regressions on the independent columns before them."""

    basis: Floats
    """Each column's residual as a combination of the columns: unit upper triangular."""
    inverse_squares: Floats
    """1 over each residual's sum of squares, or 0 for a dependent column."""
    dependent: Mask


def orthogonalize(matrices: Floats, skipped: Mask, tolerance: float) -> Orthogonal:
    """Gram and Schmidt's method, on the columns' sums of squares and products.

    A column is dependent if it is skipped, or if its residual's squares are below `tolerance` times
    the squares of the parts that cancel in it.
    """
    left, sizes, dependent = matrices.copy(), column_sizes(matrices), skipped.copy()
    basis = np.tile(np.eye(skipped.shape[1]), (len(skipped), 1, 1))
    inverse_squares = np.zeros(skipped.shape)
    for column in range(skipped.shape[1]):
        own, later = left[:, column, column], slice(column + 1, None)
        gross = (np.abs(basis[:, :, column]) * sizes).sum(axis=1)
        dependent[:, column] |= np.abs(own) <= tolerance * gross**2
        inverse_squares[:, column] = quotient(1, np.where(dependent[:, column], 0, own), 0)
        slopes = (left[:, column, later] * inverse_squares[:, column, None])[:, None]
        basis[:, : column + 1, later] -= basis[:, : column + 1, column, None] * slopes
        left[:, later, later] -= left[:, later, column, None] * slopes
    return Orthogonal(basis, inverse_squares, dependent)


def column_sizes(matrices: Floats) -> Floats:
    """The root of each column's sum of squares, in each domain."""
    return np.asarray(np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2))))


def null_vectors(matrices: Floats, inverses: Floats, aliased: Mask) -> Floats:
    """For each aliased column, the change in the coefficients that changes no fitted value.

    Each domain has a matrix with these vectors in its aliased columns, and 0 in the others.
    """
    vectors = (np.eye(matrices.shape[1]) - inverses @ matrices) * aliased[:, None, :]
    sizes = column_sizes(matrices)
    rounding = np.abs(vectors) * sizes[:, :, None] < NEGLIGIBLE * sizes[:, None, :]
    return np.where(rounding, 0, vectors)


def quadratic(matrices: Floats, vectors: Floats) -> Floats:
    """vᵀ·M·v in each domain."""
    return np.asarray(np.einsum("...i,...ij,...j->...", vectors, matrices, vectors))
