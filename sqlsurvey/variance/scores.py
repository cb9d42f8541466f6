"""Hand gradients to the engine, which multiplies them into each unit's totals."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Ints, floats
from sqlsurvey.engines.base import Session
from sqlsurvey.reduction.layout import Tier
from sqlsurvey.reduction.reducer import Reduction
from sqlsurvey.statistics.base import Gradient
from sqlsurvey.statistics.terms import Variable


class Scores:
    """Gradients with the same fold, side by side in one table."""

    def __init__(
        self,
        session: Session,
        reduction: Reduction,
        gradients: Sequence[Gradient],
        partner: Ints | None = None,
        reused: bool = False,
    ) -> None:
        """Give the engine the slopes.

        Args:
            partner: For each output, the one other score that it will be multiplied by.
            reused: Whether several queries will read each stage's scores.
        """
        self._kept: dict[int, str] | None = {} if reused else None
        self.gradients = gradients
        self.fold = gradients[0].fold
        self.numbers = range(1, len(gradients) + 1)
        self.partnered = partner is not None
        self._session = session
        self._reduction = reduction
        table = {"group_id": pa.array(self.fold.groups), "output": _small(self.fold.outputs)}
        if partner is not None:
            table["partner"] = _small(partner[self.fold.outputs])
        self._scores = []
        for number, gradient in enumerate(gradients, 1):
            parts: dict[Variable, list[tuple[str, str]]] = defaultdict(list)
            for term, slope in gradient.slopes.items():
                inputs = reduction.columns.variables[term.variable]
                name = f"slope_{number}_{term.part}_{inputs.number}"
                table[name] = pa.array(slope)
                parts[term.variable].append((name, reduction.columns.terms[term]))
            self._scores.append(list(parts.values()))
        rows, counts = floats(reduction.table["n_0"]), reduction.totals.counts
        self.complete = {
            number: any(np.array_equal(counts[term.variable], rows) for term in gradient.slopes)
            for number, gradient in enumerate(gradients, 1)
        }
        """Which scores are never NULL, and so need no count of their own."""
        self._table = session.put("slopes", pa.table(table))

    def step(self, tier: Tier, last: bool) -> str:
        """The SQL for the scores of one stage's units."""
        add_cells = not (tier.samples_rows or (last and self.fold.one_to_one))
        if self._kept is None or not add_cells:
            return self._render(tier, add_cells)
        if tier.number not in self._kept:
            steps = {"scores": self._render(tier, add_cells)}
            self._kept[tier.number] = self._session.stage("variance/kept_scores", steps=steps)
        return self._session.render("sources/rows", table=self._kept[tier.number], columns=())

    def _render(self, tier: Tier, add_cells: bool) -> str:
        return self._session.render(
            "variance/scores",
            tier=tier,
            reduction=self._reduction,
            slopes=self._table,
            scores=self._scores,
            partnered=self.partnered,
            add_cells=add_cells,
        )


def _small(numbers: Ints) -> pa.Array:
    return pa.array(numbers, pa.int32())


def side_by_side(
    session: Session, reduction: Reduction, gradients: Iterable[Gradient], reused: bool
) -> list[Scores]:
    """As few tables as hold all the gradients."""
    by_fold = defaultdict(list)
    for gradient in dict.fromkeys(gradients):
        by_fold[gradient.fold].append(gradient)
    return [Scores(session, reduction, alike, reused=reused) for alike in by_fold.values()]
