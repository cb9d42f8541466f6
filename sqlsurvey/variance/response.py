"""The variance from nonresponse that a finite population correction takes away.

Whether a sampled unit responds is left to chance even in a census. So each step of nonresponse
adds Σ π·(1 − 1/a)·m/(m − 1)·z² over its respondents, where z is the residual of a respondent's
weighted score, π its probability of reaching the step, and m the respondents of its class.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.core import terms
from sqlsurvey.core.groups import Domains
from sqlsurvey.core.safeguards import MOST_SQUARES_LOSS, unless_rounding
from sqlsurvey.core.scan import Request, Scan
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.scores import ClassTotals, Matrix, Scores
from sqlsurvey.core.term_sql import Joined, RowSource
from sqlsurvey.core.terms import EVERY_ROW, Expression, Term, Writer
from sqlsurvey.core.weight_step import Response, ResponseScores
from sqlsurvey.variance.row_scores import on_rows

_MOST_ON_ROWS = 12
"""How many estimates whose squares have cancelled are formed on the rows at once."""


def response_variances(
    scanner: Scanner, wanted: Sequence[Sequence[ResponseScores]]
) -> list[Floats | float]:
    """For each set of estimates, the variance that all its steps of nonresponse add."""
    squares = [[_Squares(scanner, one) for one in steps if one.response.stage] for steps in wanted]
    scans = iter(scanner.scans([one.request for steps in squares for one in steps]))
    return [sum(one.variances(next(scans)) for one in steps) for steps in squares]


def response_covariances(scanner: Scanner, steps: Sequence[ResponseScores]) -> list[Floats]:
    """The covariances that each nonresponse step adds."""
    squares = [_Squares(scanner, one) for one in steps if one.response.stage]
    scans = scanner.scans([one.request for one in squares])
    return [one.covariances(scan) for one, scan in zip(squares, scans, strict=True)]


@dataclass(frozen=True)
class _Inclusion:
    """The inverse of a row's inclusion probability through some stages, as a table to join."""

    stages: int
    names = ("inverse",)

    def join(self, writer: Writer, scanner: RowSource, aliases: Mapping[str, str]) -> None:
        strata, name = scanner.design.stages[self.stages - 1], aliases["inverse"]
        writer.rows.then(
            f"with_{name}", "core/design/weight", strata=strata, stage=strata.stage, name=name
        )


class _Squares:
    """One step's sums of squares and products, for some estimates."""

    def __init__(self, scanner: Scanner, given: ResponseScores) -> None:
        self._scanner, self._given = scanner, given
        response, self._scores = given.response, given.residuals
        self._steps: list[Response] = [
            step.response for step in scanner.dataset.steps[: given.step] if step.response
        ]
        inverse = Joined(_Inclusion(response.stage), "inverse")
        self._units = scanner.stages[response.stage - 1].unit_keys if response.by_unit else None
        weighted = {term: terms.product(term.weight, term) for term in self._scores.terms}
        self._terms: dict[tuple[Term, ...], Term] = {}
        if self._units:
            for term, z in weighted.items():
                root = Expression("{z} / sqrt({inverse})", z=z, inverse=inverse)
                self._terms[term,] = Term(root, EVERY_ROW, 1, "response")
        else:
            for a, b in combinations_with_replacement(weighted, 2):
                both = Expression("{a} * {b} / {c}", a=weighted[a], b=weighted[b], c=inverse)
                self._terms[a, b] = self._terms[b, a] = Term(both, EVERY_ROW, 1, "response")
        classes = (key for step in self._steps for key in step.classes.keys)
        keys = dict.fromkeys([*self._scores.keys, *classes, *(self._units or ())])
        self.request = Request(
            without_scores=tuple(dict.fromkeys(self._terms.values())), keys=tuple(keys)
        )

    def variances(self, scan: Scan, may_form_on_rows: bool = True) -> Floats:
        net, gross = np.zeros((2, self._scores.size))
        for left, middle, right in self._parts(scan):
            net += ((left @ middle) * right).sum(axis=1)
            gross += ((abs(left) @ abs(middle)) * abs(right)).sum(axis=1)
        doubtful = np.flatnonzero(np.abs(net) * MOST_SQUARES_LOSS < gross)
        net = unless_rounding(net, gross)
        for start in range(0, len(doubtful) * may_form_on_rows, _MOST_ON_ROWS):
            estimates = doubtful[start : start + _MOST_ON_ROWS]
            net[estimates] = self._formed_on_rows(self._scores.take(estimates), scan)
        return np.asarray(np.maximum(net, 0))

    def covariances(self, scan: Scan) -> Floats:
        size = self._scores.size
        parts = (left @ middle @ right.T for left, middle, right in self._parts(scan))
        return np.asarray(sum(parts, Matrix((size, size))).toarray())

    def _formed_on_rows(self, scores: Scores, scan: Scan) -> Floats:
        """The variances of scores whose terms nearly cancel, each as one term."""
        formed = on_rows(scores, scan)
        slopes = {
            ClassTotals(term, formed.grouping, np.zeros(places.shape[1])): places
            for term, places in formed.places.items()
        }
        again = _Squares(self._scanner, replace(self._given, residuals=Scores(scores.size, slopes)))
        return again.variances(self._scanner.scans([again.request])[0], may_form_on_rows=False)

    def _parts(self, scan: Scan) -> Iterator[tuple[Matrix, Matrix, Matrix]]:
        """For each two sets of totals: their slopes, and between those their classes' products."""
        groups, (*earlier, response) = scan.groups, self._steps
        factors = groups.members(response.classes).T @ response.spread
        for step in earlier:
            factors = factors * (groups.members(step.classes).T @ step.rates)
        slopes = self._scores.slopes
        members = {totals: groups.members(totals.grouping) for totals in slopes}
        if self._units:
            units = groups.members(Domains(tuple(self._units), whole_sample=True)).T
            members = {
                totals: (matrix * (np.sqrt(factors) * scan.sums(self._terms[totals.term,]))) @ units
                for totals, matrix in members.items()
            }
        for a, b in product(slopes, repeat=2):
            scale = 1 if self._units else factors * scan.sums(self._terms[a.term, b.term])
            yield slopes[a], Matrix((members[a] * scale) @ members[b].T), slopes[b]
