"""Linear combinations of statistics' outputs, as one gradient."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.statistics.base import Evaluation, Gradient
from sqlsurvey.statistics.terms import Term
from sqlsurvey.statistics.totals import Fold

Taking = tuple[Evaluation, sparse.csr_array]
"""An evaluation, and a matrix of combinations by its outputs."""


def combine(takings: Sequence[Taking]) -> tuple[Floats, Gradient]:
    """The combinations' values under every weight, and their gradient."""
    pieces = [(matrix, evaluation.gradient) for evaluation, matrix in takings]
    pieces += [(m @ e.shared.loads(), e.shared.gradient) for e, m in takings if e.shared]
    slopes: dict[Term, list[sparse.csr_array]] = defaultdict(list)
    for matrix, gradient in pieces:
        for term, slope in gradient.slopes.items():
            slopes[term].append(matrix @ gradient.fold.matrix(slope))
    # A group stays among the entries even where its slopes cancel, since its rows are in play.
    reached = sparse.coo_array(sum(abs(matrix) @ _reach(e) for e, matrix in takings))
    fold = Fold(reached.row.astype(np.int64), reached.col.astype(np.int64), reached.shape)
    places = fold.outputs, fold.groups
    found = {
        term: sparse.csr_array(sum(parts))[places] if reached.nnz else np.zeros(0)
        for term, parts in slopes.items()
    }
    values = sum(matrix @ evaluation.values for evaluation, matrix in takings)
    return np.asarray(values), Gradient(fold, found)


def _reach(evaluation: Evaluation) -> sparse.csr_array:
    """Outputs by groups: 1 where the group's rows bear on the output."""
    fold = (evaluation.shared or evaluation).gradient.fold
    ones = fold.matrix(np.ones(len(fold.groups)))
    return ones[evaluation.shared.partner] if evaluation.shared else ones
