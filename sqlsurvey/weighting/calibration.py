"""Calibration to known totals as a weighting step. Post-stratification and raking are cases of it.

A row's weight is multiplied by g(xᵀλ), where x are its controls. Its score u becomes the residual
u − xᵀB, where B regresses u on x under the weights before this step. If the margins
are shares of the weights' own sum N̂, that sum stays an estimate, and the score gains Σ w*·u / N̂.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.core.groups import Domains, Grouping, Key
from sqlsurvey.core.replicate_terms import ByReplicate, ReplicateWeights
from sqlsurvey.core.safeguards import SUM_ROUNDING
from sqlsurvey.core.scan import Scan
from sqlsurvey.core.scores import Matrix, Scores
from sqlsurvey.core.terms import EVERY_ROW, Alias, Expression, Operand, Term, Weight, product
from sqlsurvey.core.weight_step import AdjustedScores, WeightStep
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.errors import QueryError
from sqlsurvey.weighting.classes import StepClasses, class_totals, put_classes, weight_after
from sqlsurvey.weighting.controls import Controls, Link

MOST_COEFFICIENTS = 200_000_000


@dataclass(frozen=True, eq=False)
class Calibration(WeightStep):
    """A calibration whose multipliers λ have been solved for."""

    known: Controls
    link: Link
    profiles: pa.Table
    """Each profile's categories."""
    margins: Sequence[Ints]
    """Each profile's cell in each margin."""
    offsets: Floats
    """Profiles by weights: the part of xᵀλ that the categories give. NaN gives the weight 0."""
    slopes: Floats
    """Weights by numeric controls: the rest of λ."""
    regress: Callable[[Floats], Floats]
    """From columns of Σ w·x·u, the coefficients B."""
    keeps_size: bool
    """True if the margins were scaled to the sum of the weights before this step."""

    @property
    def columns(self) -> list[Column]:
        return self.known.columns

    @property
    def may_turn_negative(self) -> bool:
        is_poststratified = len(self.margins) == 1 and not self.known.centers
        has_floor = self.link.low is not None and self.link.low >= 0
        return not (self.link.method == "raking" or is_poststratified or has_floor)

    @property
    def keys(self) -> tuple[Key, ...]:
        return (f"profile_{self.number}",)

    @property
    def controls(self) -> tuple[Term, ...]:
        return (*self._regressors, *[weight_after(self.number - 1)] * self.keeps_size)

    @cached_property
    def _regressors(self) -> tuple[Term, ...]:
        """The term that counts a cell's rows, and then each numeric control's."""
        values: list[Operand] = [1]
        for column, center in self.known.centers.items():
            values.append(Expression("{x} - {center}", x=column, center=center))
        return tuple(Term(x, EVERY_ROW, Weight(through=self.number), "x") for x in values)

    def moments(self, term: Term) -> list[Term]:
        """Σ w·x·u, with each control x, under the weights before this step."""
        if not isinstance(term.weight, Weight):  # No step has an effect on an unweighted term.
            return []
        before = replace(term.weight, without=term.weight.without | {self.number})
        return [
            replace(term, value=product(term.value, x.value), weight=before)
            for x in self._regressors
        ]

    def add_weight(self, rows: Rows, before: str, after: str) -> None:
        keys, t = self.known.read(rows, self.number), self.offsets[:, 0]
        # With no numeric control, g is worked out once for each profile and not for each row.
        factor, numbers = "given.g", {"g": self.link.of(t)}
        if self.known.centers:
            predictor = self.known.predictor(self.number, "given.t", self.slopes[0])
            factor, numbers = self.link.factor(predictor), {"t": t}
        columns = {name: pa.array(x, mask=np.isnan(x)) for name, x in numbers.items()}
        rows.then(
            f"calibrated_{self.number}",
            "weighting/adjusted",
            verb="calibrated to the known totals",
            step=self.number,
            given=put_classes(rows, keys, self.profiles, columns),
            keys=keys,
            before=before,
            after=after,
            factor=factor,
            adjusted=f"given.{next(iter(numbers))} IS NOT NULL",
            profile="given.profile",
            further={},
        )

    def replicated(self, before: ReplicateWeights) -> ReplicateWeights:
        profile, offsets = Alias(f"class_{self.number}"), self.offsets[:, 1:].T.copy()
        g: Operand = ByReplicate("g", profile, self.link.of(offsets), otherwise=0)
        if self.known.centers:
            t = self.known.replicated(self.number, profile, offsets, self.slopes[1:])
            g = Expression(f"coalesce({self.link.factor('{t}')}, 0)", t=t)
        return replace(before, weight=product(before.weight, g))

    def scores(self, scores: Scores, scan: Scan) -> AdjustedScores:
        controls = [class_totals(term, scan, grouping) for term, grouping in self._control_classes]
        ends = np.cumsum([len(control.values) for control in controls])
        if scores.size * ends[-1] > MOST_COEFFICIENTS:
            raise QueryError(
                f"{scores.size:,} estimates times {ends[-1]:,} known totals is more than "
                f"{MOST_COEFFICIENTS:,}. Ask for fewer domains at once."
            )
        moments = Matrix((scores.size, ends[-1]))
        profiles = scan.groups.numbers(f"profile_{self.number}").astype(np.int64)
        is_kept = ~np.isnan(self.offsets[profiles, 0])
        for totals, slopes in scores.slopes.items():
            products = (scan.sums(term) * is_kept for term in self.moments(totals.term))
            sums = dict(zip(self._regressors, products, strict=True))
            by_group = [scan.groups.members(c.grouping) * sums[c.term] for c in controls]
            moments += slopes @ scan.groups.members(totals.grouping) @ sparse.vstack(by_group).T
        coefficients = self.regress(moments.toarray().T).T
        # Dropping the cells' coefficients that are only rounding keeps the scores sparse.
        of_cells = coefficients[:, : ends[-1] - len(self.known.centers)]
        largest = np.abs(of_cells).max(axis=1, initial=0, keepdims=True)
        of_cells[np.abs(of_cells) < SUM_ROUNDING * largest] = 0
        parts = np.hsplit(-coefficients, ends[:-1])
        slopes = dict(zip(controls, map(Matrix, parts), strict=True))
        if self.keeps_size:
            size = class_totals(weight_after(self.number - 1), scan, Domains(whole_sample=True))
            slopes[size] = Matrix(scores.total()[:, None] / size.values)
        return AdjustedScores(scores + Scores(scores.size, slopes))

    @cached_property
    def _control_classes(self) -> list[tuple[Term, Grouping]]:
        """The controls in the order of B: each margin's cells, and then the numeric ones."""
        one, *numeric = self._regressors
        margins = [StepClasses((f"profile_{self.number}",), cells) for cells in self.margins]
        whole = Domains(whole_sample=True)
        return [*((one, cells) for cells in margins), *((term, whole) for term in numeric)]
