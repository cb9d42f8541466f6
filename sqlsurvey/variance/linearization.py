"""Taylor linearisation: the design's variance of the total of each output's scores."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.reduction.reducer import Reducer, Reduction
from sqlsurvey.statistics.base import Evaluation, Gradient, Note
from sqlsurvey.statistics.totals import Totals
from sqlsurvey.variance.base import Spread, one_unit
from sqlsurvey.variance.first_stage import FirstStage
from sqlsurvey.variance.parts import Part, Residuals, own_parts
from sqlsurvey.variance.scores import Scores, side_by_side
from sqlsurvey.variance.stages import Products, Squares, Stages
from sqlsurvey.variance.units import UnitScores

_CANCELLED = 1e-12
"""A variance below this share of the covariances that it was summed from is their rounding."""


class Linearization:
    """The variance method for designs of strata and stages."""

    def __init__(
        self, reducer: Reducer, first: FirstStage, reduction: Reduction, df: object
    ) -> None:
        self._session = reducer.session
        self._first = first
        self._reduction = reduction
        self._df = df
        self._stages = Stages(self._session, reducer.layout, reduction)
        adjustment = reducer.dataset.adjustment
        self._residuals = Residuals(adjustment, reduction) if adjustment else None
        self._squares: dict[Gradient, Squares] = {}
        self._scored: dict[Gradient, UnitScores] = {}
        self._products: dict[tuple[Gradient, Gradient], Products] = {}

    def spreads(self, evaluations: Sequence[Evaluation]) -> list[Spread]:
        every = [self._parts(evaluation) for evaluation in evaluations]
        self._fetch(every)
        return [self._spread(*pair) for pair in zip(evaluations, every, strict=True)]

    def covariance(self, chosen: Sequence[tuple[Evaluation, Ints]]) -> Floats:
        every = [self._parts(evaluation, outputs) for evaluation, outputs in chosen]
        gradients = list(dict.fromkeys(part.gradient for parts in every for part in parts))
        tables = side_by_side(self._session, self._reduction, gradients, reused=True)
        for scores in tables:
            if self._first.strata.lone or self._first.units:
                self._squares |= self._stages.squares(scores, self._first.reach(self._df))
            if self._first.units:
                self._scored |= self._first.units.scores(scores)
        for gradient in gradients:
            theirs = Scores(self._session, self._reduction, [gradient])
            for scores in tables:
                self._products |= self._stages.products(scores, theirs)
        taken = [{part.gradient: part.loads for part in parts} for parts in every]
        loads = sparse.block_array([[row.get(g) for g in gradients] for row in taken], format="csr")
        nets = [[self._products[a, b].net for b in gradients] for a in gradients]
        first, *later = (
            (
                loads @ sparse.block_array([[net[stage] for net in row] for row in nets]) @ loads.T
            ).toarray()
            for stage in range(len(nets[0][0]))
        )
        if self._first.units:
            blocks = [block[1:] for parts in every for block in self._unit_scores(parts)]
            first += self._first.products(*map(np.vstack, zip(*blocks, strict=True)))
        if self._first.strata.lone:
            stretch = np.concatenate([self._first.lone_rule(self._lone_reach(p))[0] for p in every])
            first *= np.sqrt(np.outer(stretch, stretch))
        return np.asarray(first + sum(later))

    def _parts(self, evaluation: Evaluation, outputs: Ints | None = None) -> list[Part]:
        parts = own_parts(evaluation, self._reduction.totals)
        if outputs is not None:
            parts = [part.only(outputs) for part in parts]
        return [*parts, self._residuals.part(parts)] if self._residuals else parts

    def _fetch(self, every: Sequence[list[Part]]) -> None:
        """Have the engine sum the squares and products that the outputs' variances take."""
        own = [part.gradient for parts in every for part in parts if part.partner is not None]
        tables = side_by_side(
            self._session, self._reduction, own, reused=any(len(p) > 1 for p in every)
        )
        for scores in tables:
            self._squares |= self._stages.squares(scores, self._first.reach(self._df))
        if self._residuals:
            tables.append(
                Scores(self._session, self._reduction, [every[0][-1].gradient], reused=True)
            )
            for scores in tables:
                self._products |= self._stages.products(scores, tables[-1])
        for ours, theirs, *_ in (parts for parts in every if len(parts) > 1):
            if theirs.partner is not None:
                self._products |= self._stages.products(
                    Scores(self._session, self._reduction, [ours.gradient], theirs.partner),
                    next((t for t in tables if t.gradients == [theirs.gradient]), None)
                    or Scores(self._session, self._reduction, [theirs.gradient]),
                )
        if self._first.units:
            for scores in tables:
                self._scored |= self._first.units.scores(scores)

    def _spread(self, evaluation: Evaluation, parts: list[Part]) -> Spread:
        first, reach = self._first, self._reach(parts)
        components = self._components(parts)
        if first.units:
            for block, scores, distances in self._unit_scores(parts):
                components[0, block] += first.squares(scores, distances)
        notes: list[Note] = []
        if self._residuals:
            own = self._squares[parts[0].gradient].components
            fixed = ~components.any(axis=0) & own.any(axis=0) & (evaluation.shared is None)
            notes.append((np.asarray(fixed), "the known totals leave under a millionth of its se"))
        if first.strata.lone:
            stretch, unknown = first.lone_rule(self._lone_reach(parts))
            components[0] *= stretch
            components[:, unknown] = np.nan
            notes.append((unknown, "each of its strata has one unit, so the variance is unknown"))
        rows = first.strata.tier.samples_rows
        units = evaluation.n if rows else reach["units"]
        notes += one_unit(evaluation, units == 1, "row" if rows else "cluster")

        df = np.full(len(units), float(first.strata.df))
        if self._df in ("domain", "strata"):
            df = (units if self._df == "domain" else reach["weighted"]) - reach["strata"]
        return Spread(components, df, _noise(evaluation, self._reduction.totals), tuple(notes))

    def _components(self, parts: list[Part]) -> Floats:
        """Stages by outputs: the variances of the parts, and twice their covariances."""
        own = [part for part in parts if part.partner is not None]
        variance = np.sum([(p.loads**2 @ self._squares[p.gradient].components.T).T for p in own], 0)
        if len(parts) == 1:
            return np.asarray(variance)
        size = variance.copy()
        pairs = [(a, b, 2) for a, b in combinations(parts, 2)]
        for a, b, times in [*pairs, *((part, part, 1) for part in parts[len(own) :])]:
            found = self._products[a.gradient, b.gradient]
            for stage, (net, gross) in enumerate(zip(found.net, found.gross, strict=True)):
                variance[stage] += times * _diagonal(a.loads, net, b.loads)
                size[stage] += 0.01 * _diagonal(abs(a.loads), gross, abs(b.loads))
        return np.where(variance > _CANCELLED * size, variance, 0)

    def _support(self, parts: list[Part]) -> Part:
        """The part that covers every valid row of each output, and no other row."""
        return parts[-2 if self._residuals else -1]

    def _reach(self, parts: list[Part]) -> dict[str, Floats]:
        support = self._support(parts)
        reach = self._squares[support.gradient].reach
        return {name: counts[support.partner] for name, counts in reach.items()}

    def _lone_reach(self, parts: list[Part]) -> dict[str, Floats]:
        """The strata that the rules for lone units count. Residuals reach them all."""
        if not self._residuals:
            return self._reach(parts)
        strata, size = self._first.strata, parts[0].loads.shape[0]
        counts = {"strata": strata.count, "lone": strata.lone, "sampled": strata.units}
        return {name: np.full(size, float(count)) for name, count in counts.items()}

    def _unit_scores(self, parts: list[Part]) -> Iterator[tuple[slice, Floats, Floats]]:
        """For some outputs at a time, first-stage scores and their distances from the mean."""
        first, totals, support = self._first, self._reduction.totals, self._support(parts)
        assert first.units is not None and support.partner is not None
        whole = sum(
            p.loads @ p.gradient.fold.add(p.gradient.parts(totals).sum(axis=0)) for p in parts
        )
        center = first.center(np.asarray(whole), self._lone_reach(parts))
        for block in first.units.blocks(len(center)):
            scores = sum(
                (p.loads[block] @ self._scored[p.gradient].values).toarray() for p in parts
            )
            distances = scores - center[block, None]
            if not self._residuals:
                distances *= (
                    self._scored[support.gradient].present[support.partner[block]].toarray()
                )
            yield block, np.asarray(scores), distances


def _diagonal(left: sparse.csr_array, middle: sparse.csr_array, right: sparse.csr_array) -> Floats:
    return np.asarray(((left @ middle) * right).sum(axis=1))


def _noise(evaluation: Evaluation, totals: Totals) -> Floats:
    """Scores carry the rounding of the sums they are made of, and that of each row's value."""
    gradient, fold = evaluation.gradient, evaluation.gradient.fold
    summed = np.abs(gradient.pivoted(totals).parts(totals)).sum(axis=0)
    parts = [slope * totals.of(term)[fold.groups, 0] for term, slope in gradient.slopes.items()]
    whole = np.abs(parts).sum(axis=0)
    return fold.add(1e-14 * summed) ** 2 + fold.add(4e-16 * whole) ** 2 / np.maximum(
        evaluation.n, 1
    )
