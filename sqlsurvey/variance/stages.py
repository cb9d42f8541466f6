"""The sums over strata that the engine takes, one query for each stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, floats, ints
from sqlsurvey.engines.base import Session
from sqlsurvey.reduction.cells import Pair
from sqlsurvey.reduction.layout import Layout, Strata
from sqlsurvey.reduction.reducer import Reduction
from sqlsurvey.statistics.base import Gradient
from sqlsurvey.statistics.formula import ROUNDING
from sqlsurvey.variance.scores import Scores


@dataclass(frozen=True)
class Squares:
    """What the engine found for one gradient."""

    components: Floats
    """Stages by outputs. A pairwise first stage is left at 0."""
    reach: dict[str, Floats]
    """Counts over the first-stage strata that hold valid rows of each output: the `units` that
    do, the `strata`, the `lone` ones, and those strata's `sampled` and `weighted` units."""


@dataclass(frozen=True)
class Products:
    """For each stage, the covariances of one gradient's scores with another's."""

    net: list[sparse.csr_array]
    gross: list[sparse.csr_array]
    """The sizes of what those were summed from."""


def _placed(table: pa.Table, column: str, index: str, size: int) -> Floats:
    values = np.zeros(size)
    values[ints(table[index])] = floats(table[column])
    return values


class Stages:
    """Sums of squares of scores, over one reduction."""

    def __init__(self, session: Session, layout: Layout, reduction: Reduction) -> None:
        self._session = session
        self._stages = layout.stages
        self._reduction = reduction

    def squares(self, scores: Scores, reach: Sequence[str]) -> dict[Gradient, Squares]:
        """Each stage's variance of each gradient's scores, and the counts named in `reach`."""
        size = scores.fold.size
        tables = [self._fetch_squares(scores, strata, reach) for strata in self._stages]
        found = {}
        for number, gradient in zip(scores.numbers, scores.gradients, strict=True):
            components = np.array(
                [_placed(t, f"variance_{number}", "output", size) for t in tables]
            )
            if self._stages[0].tier.form == "pairwise":
                components[0] = 0
            if self._stages[-1].tier.samples_rows:
                components[-1] += self._within_squares(gradient)
            counts = {
                name: _placed(tables[0], f"{name}_{number}", "output", size) for name in reach
            }
            found[gradient] = Squares(components, counts)
        return found

    def products(self, ours: Scores, theirs: Scores) -> dict[tuple[Gradient, Gradient], Products]:
        """Covariances with the one gradient of `theirs`. A pairwise first stage is left at 0."""
        [other] = theirs.gradients
        shape = (ours.fold.size, theirs.fold.size)
        found = {(gradient, other): Products([], []) for gradient in ours.gradients}
        for strata in self._stages:
            tier, last = strata.tier, strata is self._stages[-1]
            if tier.form == "pairwise":
                for products in found.values():
                    products.net.append(sparse.csr_array(shape))
                    products.gross.append(sparse.csr_array(shape))
                continue
            table = self._session.numbers(
                "variance/products",
                steps={"scores": ours.step(tier, last), "others": theirs.step(tier, last)},
                strata=strata,
                numbers=ours.numbers,
                partnered=ours.partnered,
            )
            places = ints(table["output"]), ints(table["other"])
            for number, ((gradient, _), products) in zip(ours.numbers, found.items(), strict=True):
                net, gross = (
                    sparse.csr_array((floats(table[f"{name}_{number}"]), places), shape)
                    for name in ("covariance", "size")
                )
                if tier.samples_rows:
                    net += self._within_products(gradient, other)
                products.net.append(net)
                products.gross.append(gross)
        return found

    def _fetch_squares(self, scores: Scores, strata: Strata, reach: Sequence[str]) -> pa.Table:
        tier = strata.tier
        # Cells of rows differ in size, so several in one stratum count unequally.
        several_cells = tier.samples_rows and not scores.fold.one_to_one
        unequal = tier.form in ("brewer", "poisson") or several_cells
        return self._session.numbers(
            "variance/weighted_squares" if unequal else "variance/equal_squares",
            steps={"scores": scores.step(tier, strata is self._stages[-1])},
            strata=strata,
            numbers=scores.numbers,
            complete=scores.complete,
            reach=reach if tier.number == 1 else (),
        )

    @cached_property
    def _within(self) -> dict[Pair, Floats]:
        """Where units are rows, the engine's squares are between cells. These are inside them."""
        reduction = self._reduction
        table = self._session.numbers(
            "variance/within_cells", reduction=reduction, strata=self._stages[-1]
        )
        size = reduction.totals.domains.shape[1]
        found = {}
        for (a, b), names in reduction.columns.covariances.items():
            found[a, b] = found[b, a] = _placed(table, "_".join(names), "group_id", size)
        return found

    def _within_products(self, ours: Gradient, theirs: Gradient) -> sparse.csr_array:
        return sum(
            ours.fold.matrix(slope * self._within[a, b][ours.fold.groups])
            @ theirs.fold.matrix(theirs.slopes[b]).T
            for a, slope in ours.slopes.items()
            for b in theirs.slopes
        )

    def _within_squares(self, gradient: Gradient) -> Floats:
        fold, slopes = gradient.fold, gradient.slopes
        net, gross = np.zeros((2, len(fold.groups)))
        for a, b in product(slopes, slopes):
            part = slopes[a] * slopes[b] * self._within[a, b][fold.groups]
            net, gross = net + part, gross + np.abs(part)
        return fold.add(np.where(net > ROUNDING * gross, net, 0))
