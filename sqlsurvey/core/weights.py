"""Add the weights to a query: given or derived, with any replicates, and through every step."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.stages import DesignCounts
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import Reader


class Weights:
    """The aliases of a dataset's weights. After the last step they are `weight`, `replicate_1`…"""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        self.replicates = [f"replicate_{n}" for n in range(1, len(dataset.replicates) + 1)]
        self.all = ["weight", *self.replicates]
        self.design = self._after(0)[0]
        """The weight before any step, which decides whether a row is in the sample."""
        self.design_total = f"total_{self.design}"
        """The column of a scan's cells that holds that weight's sum."""
        self.through_steps = [self._after(n)[0] for n in range(len(dataset.steps) + 1)]
        """The full sample's weight before any step, and after each."""
        made = dataset.made
        self.are_made = made is not None
        """True if the replicates were made from the design."""
        self.on_cells = made if made and not (dataset.steps or made.row_order) else None
        """The replicates' factors, if they can be applied to units' totals and not to rows."""
        self.still_in = [f"factor_{step.number} <> 0" for step in dataset.steps if step.drops_rows]
        """The SQL conditions that no step has taken a row out of `n`."""

    def title(self, number: int) -> str:
        """What messages call the full sample's weight, which is number 0, or a replicate."""
        name = self._dataset.replicates[number - 1].name if number else ""
        return f"The replicate {name.removeprefix('replicate ')}" if number else "The weight"

    @property
    def names(self) -> dict[str, str]:
        """What messages call each weight, by its alias before any step."""
        names = [f"The weight {self._dataset.design.weight}"]
        if not self.on_cells:
            names += [f"The replicate weight {column.name}" for column in self._dataset.replicates]
        return dict(zip(self._after(0), names, strict=False))

    @property
    def is_valid(self) -> str:
        """The SQL condition that a row's weight lets it count in `n`. Cells call it `positive`."""
        kept = self._dataset.design.negative_weights == "keep"
        return f"{self.design} {'<>' if kept else '>'} 0"

    @property
    def are_never_negative(self) -> bool:
        """True if no row's weight can be negative, in a design that passes its checks."""
        steps = self._dataset.steps
        return self._dataset.design.negative_weights == "error" and not any(
            s.may_turn_negative for s in steps
        )

    def sql(self, without: Collection[int], through: int | None) -> str:
        """The full sample's weight after a step or the last, less the factors of some others."""
        through = len(self._dataset.steps) if through is None else through
        if not without:
            return self.through_steps[through]
        steps = (number for number in range(1, through + 1) if number not in without)
        return " * ".join([self.design, *(f"factor_{number}" for number in steps)])

    def are_positive(self, reader: Reader, keep_nan: bool) -> bool:
        """True if the source's metadata shows that every row has a positive weight."""
        weight = self._dataset.design.weight
        return isinstance(weight, str) and reader.is_positive(Column(weight), keep_nan)

    def read(
        self, rows: Rows, counts: Callable[[], DesignCounts], keep_nan: bool, unpack: bool
    ) -> None:
        """Add the weights to a query.

        Args:
            counts: Counts the design's units. It takes a scan, so only a derived weight asks.
            keep_nan: Whether to leave NaN in the weights, to show in their sums.
            unpack: Whether to copy the replicates out of their file's encoding.
        """
        design, reader = self._dataset.design, rows.reader
        weight = self.design
        if design.weight is None:
            strata = counts().stages[-1]
            rows.then(
                "weighted", "core/design/weight", strata=strata, stage=strata.stage, name=weight
            )
        else:
            rows.name(weight, reader.number(Column(design.weight), keep_nan))
        if design.replicates:
            self._read_replicates(rows, design.replicates.multiplier, keep_nan, unpack)
        elif not self.on_cells:
            self.add_replicates(rows)
        for step in self._dataset.steps:
            before, after = self._after(step.number - 1), self._after(step.number)
            step.weights(rows, before, after, self.base_factors(step.number - 1))

    def base_factors(self, steps: int) -> Sequence[str]:
        """How often resampling took a row, as SQL for each weight once so many steps have run."""
        weight, *replicates = self._after(0)
        base: Sequence[str] = ["1", *(f"{name} / nullif({weight}, 0)" for name in replicates)]
        for step in self._dataset.steps[:steps]:
            base = step.base_factors(base)
        return base

    def add_replicates(self, rows: Rows) -> None:
        """See that a query has the replicates on its rows, even if they could wait for cells."""
        if self._dataset.made and not rows.has("replicated"):
            weight, *replicates = self._after(0)
            self._dataset.made.add_to_rows(rows, weight, replicates)

    def _read_replicates(
        self, rows: Rows, multiplier: str | float | None, keep_nan: bool, unpack: bool
    ) -> None:
        reader, replicates = rows.reader, self._after(0)[1:]
        for name, column in zip(replicates, self._dataset.replicates, strict=True):
            alias = name if multiplier is None else f"factor_of_{name}"
            rows.name(alias, replace(reader.number(column, keep_nan), unpacked=unpack))
        if multiplier is not None:
            rows.name("multiplier", reader.number(Column(multiplier)))
            rows.then("multiplied", "data/rows/multiplied", names=replicates)

    def _after(self, step: int) -> list[str]:
        """The weights' aliases once so many steps have been applied."""
        if step == len(self._dataset.steps):
            return self.all
        return [f"{f'step_{step}' if step else 'design'}_{name}" for name in self.all]
