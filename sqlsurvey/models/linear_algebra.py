"""Invert information matrices in which some columns may repeat earlier ones."""

from contextlib import suppress

import numpy as np

from sqlsurvey.basics.arrays import Floats, Mask, quotient

_ALIASED = 1e-11
"""A column is aliased if the columns before it leave less than this share of its squares."""
NEGLIGIBLE = 1e-7
"""A column plays no part in a relation among columns if its scaled coefficient is below this."""


def invert(matrices: Floats, skipped: Mask) -> tuple[Floats, Mask]:
    """Invert each domain's matrix, without the skipped columns and any aliased ones.

    Gives the inverses, which have 0 for all of those, and which they are.
    """
    sizes = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    aliased = skipped | (sizes == 0)
    scale = np.where(aliased, 0, quotient(1, sizes, 0))
    scales = scale[:, :, None] * scale[:, None, :]
    scaled = matrices * scales + np.eye(matrices.shape[1]) * aliased[:, None, :]
    inverses = np.full(scaled.shape, np.inf)
    with suppress(np.linalg.LinAlgError):
        inverses = np.linalg.inv(scaled)
    # Only a nearly singular matrix needs its columns to be tried one by one.
    for domain in np.flatnonzero(~(np.abs(inverses).max(axis=(1, 2), initial=0) < 0.01 / _ALIASED)):
        inverses[domain] = _swept(scaled[domain], aliased[domain])
    return inverses * scales, aliased


def _swept(matrix: Floats, aliased: Mask) -> Floats:
    """The inverse by Gauss-Jordan elimination in the columns' order, marking the aliased ones."""
    matrix = matrix.copy()
    for column in range(len(matrix)):
        pivot, values = matrix[column, column], matrix[column].copy()
        if abs(pivot) < _ALIASED:
            aliased[column], matrix[column], matrix[:, column] = True, 0, 0
            continue
        matrix -= np.outer(values, values / pivot)
        matrix[column] = matrix[:, column] = values / pivot
        matrix[column, column] = -1 / pivot
    return -matrix


def null_vectors(matrices: Floats, inverses: Floats, aliased: Mask) -> Floats:
    """For each aliased column, the change in the coefficients that changes no fitted value.

    They are the columns of each domain's matrix. The other columns are 0.
    """
    vectors = (np.eye(matrices.shape[1]) - inverses @ matrices) * aliased[:, None, :]
    sizes = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    rounding = np.abs(vectors) * sizes[:, :, None] < NEGLIGIBLE * sizes[:, None, :]
    return np.where(rounding, 0, vectors)


def quadratic(matrices: Floats, vectors: Floats) -> Floats:
    """vᵀ·M·v in each domain."""
    return np.asarray(np.einsum("di,dij,dj->d", vectors, matrices, vectors))
