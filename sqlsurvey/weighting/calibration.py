"""Calibration to known totals as a weighting step. Post-stratification and raking are cases of it.

A row's weight is multiplied by g(xᵀλ), where x are its controls. Its score u becomes the residual
u − xᵀB, where B regresses u on x under the weights before this step. If the margins
are shares of the weights' own sum N̂, that sum stays an estimate, and the score gains Σ w*·u / N̂.
Under bounds on the weights only the rows that are free of them can meet a total, so B is theirs,
and the score gains Σ w*·xᵀB / N̂ instead. With one factor for a household, B regresses u on the
household's means, and the residual takes the row's own x.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.core.groups import Domains, Grouping
from sqlsurvey.core.replicate_terms import ByReplicate, ReplicateWeights
from sqlsurvey.core.safeguards import SUM_ROUNDING
from sqlsurvey.core.scan import Request, Scan
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.scores import Matrix, Scores
from sqlsurvey.core.terms import EVERY_ROW, Alias, Expression, Operand, Term, Weight, product
from sqlsurvey.core.weight_step import AdjustedScores, WeightStep
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.errors import QueryError
from sqlsurvey.weighting.classes import StepClasses, among, class_totals, put_classes, weight_after
from sqlsurvey.weighting.controls import Controls, Link, WeightBounds, is_free

MOST_COEFFICIENTS = 200_000_000


@dataclass(frozen=True)
class Goal:
    """A known total or share, by its name in messages."""

    name: str
    target: float
    share_of: int | None = None
    """For a share, the number of its margin. None for a total."""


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
    bounds: WeightBounds | None
    goals: Sequence[Goal]
    """The known totals, in the order of `_control_classes`."""

    @property
    def ids(self) -> tuple[Column, ...]:
        return self.known.keys

    @property
    def columns(self) -> list[Column]:
        return self.known.columns

    @property
    def may_turn_negative(self) -> bool:
        is_poststratified = len(self.margins) == 1 and not self.known.centers
        has_floor = self.link.low is not None and self.link.low >= 0
        has_floor |= self.bounds is not None
        return not (self.link.method == "raking" or is_poststratified or has_floor)

    @property
    def controls(self) -> tuple[Term, ...]:
        return (*self._totalled, *[weight_after(self.number - 1)] * self.keeps_size)

    @cached_property
    def _totalled(self) -> tuple[Term, ...]:
        """The term that counts a cell's rows, and then each numeric control's."""
        values = [1, *self.known.own_regressors(self.number)]
        return tuple(Term(x, EVERY_ROW, Weight(through=self.number), "x") for x in values)

    def moments(self, term: Term) -> list[Term]:
        """Σ w·x·u, with each control x, under the weights before this step."""
        if not isinstance(term.weight, Weight):  # No step has an effect on an unweighted term.
            return []
        before = replace(term.weight, without=term.weight.without | {self.number})
        value = product(term.value, Alias(f"slope_{self.number}") if self.bounds else 1)
        regressors = [1, *self.known.regressors(self.number)]
        return [replace(term, value=product(value, x), weight=before) for x in regressors]

    def add_weight(self, rows: Rows, before: str, after: str) -> None:
        keys, t = self.known.read(rows, self.number, before), self.offsets[:, 0]
        # With no numeric control, g is worked out once for each profile and not for each row.
        factor, numbers = "given.g", {"g": self.link.of(t)}
        if self.known.centers:
            predictor = self.known.predictor(self.number, "given.t", self.slopes[0])
            factor, numbers = self.link.factor(predictor), {"t": t}
        profile, further = "given.profile", {}
        if self.bounds:
            g, factor = (
                factor,
                self.bounds.held(factor, *self.known.bounding_weights(self.number, before)),
            )
            slope = self.link.derivative(g)
            further = {"slope": f"CASE WHEN {is_free(factor, g)} THEN {slope} ELSE 0 END"}
            profile = f"2 * {profile} + CASE WHEN {factor} <> {g} THEN 1 ELSE 0 END"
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
            profile=profile,
            further=further,
        )

    def replicated(self, before: ReplicateWeights) -> ReplicateWeights:
        profile, offsets = Alias(f"class_{self.number}"), self.offsets[:, 1:].T.copy()
        g: Operand = ByReplicate("g", profile, self.link.of(offsets), otherwise=0)
        if self.known.centers:
            t = self.known.replicated(self.number, profile, offsets, self.slopes[1:])
            g = Expression(f"coalesce({self.link.factor('{t}')}, 0)", t=t)
        if self.bounds:
            weight = f"step_{self.number - 1}_weight" if self.number > 1 else "design_weight"
            held = self.bounds.held_operand(g, self.known, self.number, weight, before)
            g = Expression(
                "CASE WHEN {profile} IS NULL THEN 0e0 ELSE {g} END", profile=profile, g=held
            )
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
        profiles = scan.groups.numbers(*self.keys).astype(np.int64)
        is_kept = ~np.isnan(self.offsets[profiles // self._states, 0])
        for totals, slopes in scores.slopes.items():
            products = (scan.sums(term) * is_kept for term in self.moments(totals.term))
            sums = dict(zip(self._totalled, products, strict=True))
            by_group = [scan.groups.members(c.grouping) * sums[c.term] for c in controls]
            moments += slopes @ scan.groups.members(totals.grouping) @ sparse.vstack(by_group).T
        coefficients = self.regress(moments.toarray().T).T
        # Dropping the cells' coefficients that are only rounding keeps the scores sparse.
        of_cells = coefficients[:, : ends[-1] - len(self.known.centers)]
        largest = np.abs(of_cells).max(axis=1, initial=0, keepdims=True)
        of_cells[np.abs(of_cells) < SUM_ROUNDING * largest] = 0
        parts = np.hsplit(-coefficients, ends[:-1])
        less_fit = Scores(scores.size, dict(zip(controls, map(Matrix, parts), strict=True)))
        passed, direct = scores + less_fit, None
        if self.bounds and self.number > 1:  # No earlier step moves a weight that is at a bound.
            is_held = np.arange(2 * len(self.offsets)) % 2
            free, held = (StepClasses(self.keys, x - 1) for x in (1 - is_held, is_held))
            passed, direct = among(passed, scan, free), among(passed, scan, held)
        if self.keeps_size:
            size = class_totals(weight_after(self.number - 1), scan, Domains(whole_sample=True))
            # Only the free rows take up a change in the weights' sum.
            growth = -less_fit.total() if self.bounds else scores.total()
            passed += Scores(scores.size, {size: Matrix(growth[:, None] / size.values)})
        return AdjustedScores(passed, direct)

    def reached(self, scanner: Scanner) -> list[tuple[str, float, float]]:
        """One pass: each goal's name and target, with the figure that the final weights give."""
        terms = [replace(term, weight=Weight()) for term, _ in self._control_classes]
        [scan] = scanner.scans([Request(without_scores=tuple(terms), keys=self.keys)])
        pairs = zip(terms, self._control_classes, strict=True)
        found = np.concatenate([class_totals(t, scan, classes).values for t, (_, classes) in pairs])
        centers = np.array(list(self.known.centers.values()))
        found[len(found) - len(centers) :] += centers * scan.sums(EVERY_ROW.one).sum()
        wholes: dict[int | None, float] = defaultdict(float)
        shown = [(goal, x) for goal, x in zip(self.goals, found, strict=True) if goal.name]
        for goal, total in shown:
            wholes[goal.share_of] += total
        wholes[None] = 1
        return [(goal.name, goal.target, float(x / wholes[goal.share_of])) for goal, x in shown]

    @property
    def _states(self) -> int:
        """Under bounds, a scan's `profile` is twice the profile's number, plus 1 at a bound."""
        return 2 if self.bounds else 1

    @cached_property
    def _control_classes(self) -> list[tuple[Term, Grouping]]:
        """The controls in the order of B: each margin's cells, and then the numeric ones."""
        one, *numeric = self._totalled
        margins = [StepClasses(self.keys, np.repeat(cells, self._states)) for cells in self.margins]
        whole = Domains(whole_sample=True)
        return [*((one, cells) for cells in margins), *((term, whole) for term in numeric)]
