"""Add the weights to a query: given or derived, with any replicates, and through every step."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.replicate_terms import GivenReplicate, ReplicateWeights
from sqlsurvey.core.stages import DesignCounts
from sqlsurvey.core.terms import Alias, Expression, Operand, product
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import Reader


class Weights:
    """A dataset's weights. After the last step the full sample's has the alias `weight`."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        self.every_replicate = tuple(range(len(dataset.replicates)))
        self.replicates = [f"replicate_{n + 1}" for n in self.every_replicate]
        """The aliases of the replicate weights, in a query that has a column for each."""
        self.all = ["weight", *self.replicates]
        steps = [f"step_{step.number}_weight" for step in dataset.steps]
        self.through_steps = [*["design_weight", *steps][:-1], "weight"]
        """The full sample's weight before any step, and after each."""
        self.design = self.through_steps[0]
        """The weight before any step, which decides whether a row is in the sample."""
        self.design_total = f"total_{self.design}"
        """The column of a scan's cells that holds that weight's sum."""
        made = dataset.generated_replicates
        self.are_generated = made is not None
        """True if the replicates were made from the design."""
        self.are_as_given = bool(dataset.design.replicates) and not dataset.steps
        """True if the source holds the replicate weights that estimates use."""
        self.on_cells = made if made and not (dataset.steps or made.row_order) else None
        """The replicates' factors, if they can be applied to units' totals and not to rows."""
        self.still_in = [f"factor_{step.number} <> 0" for step in dataset.steps if step.drops_rows]
        """The SQL conditions that no step has taken a row out of `n`."""

    def title(self, number: int) -> str:
        """A weight's name in messages. Number 0 is the full sample's, and 1 up the replicates."""
        name = self._dataset.replicates[number - 1].name if number else ""
        return f"The replicate {name.removeprefix('replicate ')}" if number else "The weight"

    def named(self, rows: Rows) -> dict[str, str]:
        """Add the source's own weights to a query, and give each one's title by its alias."""
        names = {self.design: f"The weight {self._dataset.design.weight}"}
        if self._dataset.design.replicates:
            given = zip(self.read_given(rows), self._dataset.replicates, strict=True)
            names |= {alias: f"The replicate weight {column.name}" for alias, column in given}
        return names

    @property
    def is_valid(self) -> str:
        """The SQL condition that a row's weight lets it count in `n`. In cells: `positive`."""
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

    def read(self, rows: Rows, counts: Callable[[], DesignCounts], keep_nan: bool) -> None:
        """Add the full sample's weight to a query, and take it through the steps.

        Args:
            counts: Counts the design's units. That takes a scan, so only a derived weight does.
            keep_nan: Whether to leave NaN in the weight, to show in its sum.
        """
        given, weight = self._dataset.design.weight, self.design
        if given is None:
            strata = counts().stages[-1]
            rows.then(
                "weighted", "core/design/weight", strata=strata, stage=strata.stage, name=weight
            )
        else:
            rows.name(weight, rows.reader.number(Column(given), keep_nan))
        for step in self._dataset.steps:
            step.add_weight(rows, *self.through_steps[step.number - 1 : step.number + 1])

    def read_given(
        self,
        rows: Rows,
        replicates: Sequence[int] | None = None,
        keep_nan: bool = False,
        unpack: bool = True,
    ) -> list[str]:
        """Add some or all of the source's replicate weights to a query, and give their aliases.

        `unpack` copies each out of its file's encoding, which pays if it is used more than once.
        """
        design, reader = self._dataset.design, rows.reader
        assert design.replicates
        multiplier, prefix = design.replicates.multiplier, "design_" * bool(self._dataset.steps)
        aliases = []
        for n in self.every_replicate if replicates is None else replicates:
            aliases.append(prefix + self.replicates[n])
            given = replace(reader.number(self._dataset.replicates[n], keep_nan), unpacked=unpack)
            rows.name(aliases[-1] if multiplier is None else f"factor_of_{aliases[-1]}", given)
        if multiplier is not None and not rows.has("multiplied"):
            rows.name("multiplier", reader.number(Column(multiplier)))
            rows.then("multiplied", "data/rows/multiplied", names=aliases)
        return aliases

    def read_replicates(
        self, rows: Rows, replicates: Sequence[int], is_streamed: bool = False
    ) -> list[str]:
        """Add to a query the columns that `replicated` reads. Gives any given weights' aliases."""
        if not (made := self._dataset.generated_replicates):
            return self.read_given(rows, replicates, keep_nan=is_streamed, unpack=False)
        made.add_units(rows, self.design)
        for step in self._dataset.steps:
            step.prepare_replicates(rows)
        return []

    @cached_property
    def replicated(self) -> ReplicateWeights:
        """A row's weight in each replicate, after the last step."""
        return self.replicated_after(len(self._dataset.steps))

    def replicated_after(self, steps: int) -> ReplicateWeights:
        weight, base = Alias(self.design), self._base_factor
        found = ReplicateWeights(
            product(weight, base) if self.are_generated else GivenReplicate(), base
        )
        for step in self._dataset.steps[:steps]:
            found = step.replicated(found)
        return found

    @property
    def _base_factor(self) -> Operand:
        if made := self._dataset.generated_replicates:
            return made.factor
        return Expression("{r} / nullif({w}, 0)", r=GivenReplicate(), w=Alias(self.design))

    @property
    def lacks_replicate(self) -> Operand:
        """1 where a row counts in `n` and yet has no weight in a replicate."""
        needed = Alias("made_unit") if self.are_generated else GivenReplicate()
        is_valid = Expression(f"CASE WHEN {self.is_valid} THEN 1e0 END")
        return Expression("CASE WHEN {r} IS NULL THEN {is_valid} END", r=needed, is_valid=is_valid)

    def has_any(self, rows: Rows) -> str:
        """The SQL condition that a row has a weight in the full sample or in some replicate."""
        if not self.replicates:
            return "weight <> 0"
        given = self.read_given(rows) if self._dataset.design.replicates else []
        sampled = " OR ".join(f"{alias} <> 0" for alias in (self.design, *given))
        stays = (
            f"class_{step.number} IS NOT NULL" for step in self._dataset.steps if step.drops_rows
        )
        return " AND ".join([f"{self.design} IS NOT NULL", f"({sampled})", *stays])
