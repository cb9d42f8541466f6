"""Tell aliased columns from nearly collinear ones, such as the powers of a calendar year.

Sums of squares hold half the digits of the rows, so they can't tell the two apart. A further pass
forms each doubtful column's residual on the rows. If that is only rounding the column is aliased,
and otherwise the residual takes the column's place in the fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints, Mask
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.safeguards import SUM_ROUNDING
from sqlsurvey.core.terms import Expression, Operand, product
from sqlsurvey.core.totals import Totals
from sqlsurvey.errors import QueryError
from sqlsurvey.statistics.models.design_matrix import (
    MOST_NUMERIC_TERMS,
    Cells,
    DesignMatrix,
    least_squares_sums,
    multiplied,
    one_per_domain,
)
from sqlsurvey.statistics.models.formula import Factor
from sqlsurvey.statistics.models.linear_algebra import (
    ALIASED_SHARE,
    NEGLIGIBLE,
    Orthogonal,
    column_sizes,
    invert,
    orthogonalize,
)
from sqlsurvey.statistics.models.predictors import Predictors

_DOUBTFUL = 1e-6
"""A column is doubtful if its residual's squares are below this share of those that cancelled."""
_FEW, _DOUBTFUL_IF_MANY = 10, 1e-9
"""Each residual is one more numeric term in every pass, so of many only the worst are formed."""
_MOST_ROUNDS = 10
"""A polynomial takes about one round for each power."""


@dataclass(frozen=True)
class LeastSquares:
    """A design matrix that keeps its digits when it is squared, and its sums in each domain."""

    matrix: DesignMatrix
    design: Predictors
    squares: Floats
    """Σ w·x·xᵀ"""
    crossed: Sequence[Floats]
    """Σ w·x·y for each response."""
    inverse: Floats
    aliased: Mask


async def least_squares(
    sample: DomainSample,
    matrix: DesignMatrix,
    cells: Cells,
    codes: Mapping[Factor, Ints],
    responses: Sequence[Operand],
    first: Totals,
) -> LeastSquares:
    """Make the nearly collinear columns orthogonal. `first` is the model's first pass."""
    identity = np.eye(matrix.coding.size)
    aliased = np.zeros((cells.domain_count, len(identity)), bool)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        design = matrix.predictors(cells, codes)
        squares, crossed = await least_squares_sums(sample, design, responses, first)
        inverse, singular = invert(squares, aliased)
        if not rounds_left or not (found := _doubtful(matrix, squares, inverse, singular, aliased)):
            break
        orthogonal, doubtful = found
        before = identity if matrix.residuals is None else matrix.residuals
        residuals = before @ orthogonal.basis
        left, is_single = await _residual_squares(sample, matrix, design, orthogonal, doubtful)

        # Each value was rounded in proportion to its own size, before any centring.
        as_given = replace(matrix, centers={}, residuals=None).predictors(cells, codes)
        given, _ = await least_squares_sums(sample, as_given, [], first)
        in_given = matrix.coding.uncentering(matrix.centers, cells.domain_count) @ residuals
        gross = np.einsum("di,dij->dj", column_sizes(given), np.abs(in_given))
        is_rounding = left <= (SUM_ROUNDING * gross) ** 2
        is_rounding |= is_single & (left <= ALIASED_SHARE * column_sizes(squares) ** 2)
        aliased = aliased | (doubtful & is_rounding)

        after = np.where(aliased[:, None], identity, np.where(doubtful[:, None], residuals, before))
        if (after == before).all():
            inverse, singular = invert(squares, aliased)
            break
        matrix = replace(matrix, residuals=after)
        _require_few(matrix)
    return LeastSquares(matrix, design, squares, crossed, inverse, singular)


def _doubtful(
    matrix: DesignMatrix, squares: Floats, inverse: Floats, singular: Mask, aliased: Mask
) -> tuple[Orthogonal, Mask] | None:
    """Any columns that are nearly collinear with earlier ones, through some numeric column."""
    sizes = column_sizes(squares)
    is_numeric = np.array([bool(term.numerics) for term, _ in matrix.coding.columns])
    unsettled = (sizes > 0) & ~aliased
    inflation = np.einsum("dii,di->d", np.abs(inverse), sizes**2)
    is_suspect = (singular & unsettled).any() or (inflation > 0.01 / _DOUBTFUL).any()
    if not (is_suspect and is_numeric.any()):
        return None
    for tolerance in (_DOUBTFUL, _DOUBTFUL_IF_MANY):
        found = orthogonalize(squares, aliased, tolerance)
        parts = np.abs(found.basis[:, is_numeric]) * sizes[:, is_numeric, None]
        doubtful = found.dependent & unsettled & (parts > NEGLIGIBLE * sizes[:, None]).any(axis=1)
        if doubtful.sum(axis=1).max() <= _FEW:
            break
    return (found, doubtful) if doubtful.any() else None


async def _residual_squares(
    sample: DomainSample,
    matrix: DesignMatrix,
    design: Predictors,
    orthogonal: Orthogonal,
    doubtful: Mask,
) -> tuple[Floats, Mask]:
    """One pass: each doubtful column's residual sum of squares, domains by columns.

    Also gives the columns whose values all fit in single precision, and may be rounded to it.
    """
    valid, domains = matrix.valid, np.arange(len(doubtful))
    plain = design.with_predictors(design.size, [replace(design.each[0], offset=None)])
    sums = []
    for columns in one_per_domain(doubtful):
        [z] = plain.on_rows(orthogonal.basis[domains, :, columns] * (columns >= 0)[:, None])
        sums.append((columns, valid.term("residual", product(z, z)), plain.gradient_terms([z])))
    beyond_single = "abs(abs({x}) - CAST(CAST(least(abs({x}), 1e38) AS REAL) AS DOUBLE))"
    values = (multiplied([f.column for f in term.numerics]) for term, _ in matrix.coding.columns)
    excess = [valid.term("excess", Expression(beyond_single, x=value)) for value in values]
    terms = [term for _, square, crossed in sums for term in (square, *crossed)]
    totals = await sample.totals(without_scores=list(dict.fromkeys([*terms, *excess])))

    by_domain, left = totals.by(matrix.domains), np.zeros(doubtful.shape)
    for columns, square, crossed in sums:
        # The coefficients came from rounded sums, so earlier columns still explain a little.
        along = np.einsum("di,dij->dj", plain.gradient(totals, crossed), orthogonal.basis)
        is_earlier = np.arange(design.size) < columns[:, None]
        explained = (along**2 * orthogonal.inverse_squares * is_earlier).sum(axis=1)
        has_one = columns >= 0
        left[has_one, columns[has_one]] = np.abs(by_domain.sum(square) - explained)[has_one]
    return left, np.column_stack([by_domain.sum(term) == 0 for term in excess])


def _require_few(matrix: DesignMatrix) -> None:
    if matrix.replaced.sum(axis=1).max() > MOST_NUMERIC_TERMS:
        raise QueryError(
            f"More than {MOST_NUMERIC_TERMS} of the model's columns are nearly collinear. Centre a "
            "predictor before taking its powers, as in I((year - 2000) ^ 3)."
        )
