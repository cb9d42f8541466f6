"""Form scores on the rows, before anything is summed or squared.

Usually a unit's score comes from its totals, which the first scan already has. Forming it row by
row takes another scan, and pays in two cases. Large terms that nearly cancel then keep their
digits. And where units are rows, one term needs one sum of squares, where many need every pair's.
"""

from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.core.groups import KEPT, Domains, Groups, Key
from sqlsurvey.core.safeguards import SOLVING_ROUNDING
from sqlsurvey.core.scan import Scan
from sqlsurvey.core.scores import ClassTotals, Matrix, Scores
from sqlsurvey.core.terms import EVERY_ROW, Expression, Operand, Parameter, Term, Weight, product
from sqlsurvey.core.totals import Totals
from sqlsurvey.engines.templates import added
from sqlsurvey.variance.unit_scores import all_places, places_of, slopes_by_group


@dataclass(frozen=True)
class RowScores:
    """Terms that are whole scores. Estimates in different domains share a term."""

    size: int
    grouping: Domains
    places: dict[Term, Matrix]
    """For each term, a matrix of estimates by classes: 1 where the term is the estimate's score."""

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(self.places)

    def scores(self, scan: Scan) -> Scores:
        """The same scores, as slopes on the totals of a scan that has the terms."""
        totals = Totals(scan, self.grouping)
        slopes = {ClassTotals(t, self.grouping, totals.sum(t)): m for t, m in self.places.items()}
        return Scores(self.size, slopes)


def on_rows(scores: Scores, scan: Scan) -> RowScores:
    """Rewrite some scores, given any scan that has their keys."""
    groups = scan.groups
    keys: list[Key] = [key for key in groups.keys if key == KEPT or key in scores.keys]
    grouping = Domains(tuple(keys), scores.whole_sample)
    slopes = _slopes_by_class(scores, scan, grouping)
    count = groups.members(grouping).shape[0]
    places = all_places(list(slopes.values()))
    estimates, classes = np.divmod(places, count)
    # A class that several estimates take in needs a term for each of them.
    order = np.argsort(classes, kind="stable")
    turns = np.empty(len(places), np.int64)
    turns[order] = np.arange(len(places)) - np.searchsorted(classes[order], classes[order])

    by_turn: list[dict[Term, Floats]] = [{} for _ in range(turns.max(initial=-1) + 1)]
    for term, matrix in slopes.items():
        entries = np.searchsorted(places, places_of(matrix))
        for turn in np.unique(turns[entries]):
            ours = turns[entries] == turn
            values = by_turn[turn][term] = np.full(count, np.nan)
            values[classes[entries[ours]]] = matrix.data[ours]
    found: dict[Term, Matrix] = {}
    for turn, parts in enumerate(by_turn):
        ours = turns == turn
        ones = np.ones(ours.sum()), (estimates[ours], classes[ours])
        term, matrix = _score_term(parts, grouping), Matrix(ones, (scores.size, count))
        found[term] = found[term] + matrix if term in found else matrix
    return RowScores(scores.size, grouping, found)


def _slopes_by_class(scores: Scores, scan: Scan, grouping: Domains) -> dict[Term, Matrix]:
    """Each term's slopes, as estimates by classes, less those that can only add rounding."""
    groups: Groups = scan.groups
    members = groups.members(grouping)
    sizes = Scores(scores.size, {totals: abs(m) for totals, m in scores.slopes.items()})
    net, gross = (slopes_by_group(s, groups, lambda term: term) for s in (scores, sizes))
    # The groups of a class all have the same slope, so its first group stands for it.
    first = members.indices[members.indptr[:-1]] if members.nnz else np.zeros(0, np.int64)
    found = {}
    for term, matrix in net.items():
        matrix = (matrix * (abs(matrix) > SOLVING_ROUNDING * gross[term]))[:, first]
        if term.valid in scan.columns.counts and term.weight == Weight():
            matrix.data *= (members @ scan.counts(term.valid) > 0)[matrix.indices]
        matrix.eliminate_zeros()
        found[term] = matrix
    return found


def _score_term(slopes: dict[Term, Floats], grouping: Domains) -> Term:
    """The term Σ slope × term. Terms under different weights each bring their own."""
    weights = {term.weight for term in slopes}
    weight = weights.pop() if len(weights) == 1 else 1
    operands: dict[str, Operand] = {}
    for n, (term, values) in enumerate(slopes.items()):
        operands[f"slope_{n}"] = Parameter("slope", grouping, values)
        operands[f"term_{n}"] = term if term.weight == weight else product(term.weight, term)
    text = added([f"coalesce({{slope_{n}}} * {{term_{n}}}, 0)" for n in range(len(slopes))])
    return Term(Expression(text, **operands), EVERY_ROW, weight, name="score")
