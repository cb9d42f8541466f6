"""Add the weights to a query: given or derived, with any replicates, and adjusted or not."""

from collections.abc import Callable
from dataclasses import replace

from sqlsurvey.reduction.dataset import Dataset
from sqlsurvey.reduction.layout import Layout
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.query import Rows


class Weights:
    """The aliases of a dataset's weights."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        self._columns = dataset.replicates
        self._prefix = "design_" if dataset.adjustment else ""
        self.replicates = [f"replicate_{n}" for n in range(1, len(self._columns) + 1)]
        self.all = ["weight", *self.replicates]
        self.design = f"{self._prefix}weight"
        """The weight before any adjustment, which decides whether a row is in the sample."""

    @property
    def names(self) -> dict[str, str]:
        """What messages call each weight, by its alias before any adjustment."""
        names = {self.design: f"The weight {self._dataset.design.weight}"}
        for alias, column in zip(self.replicates, self._columns, strict=True):
            names[self._prefix + alias] = f"The replicate weight {column.name}"
        return names

    def are_positive(self, rows: Rows) -> bool:
        """Whether every row is known to be in the sample."""
        weight = self._dataset.design.weight
        return isinstance(weight, str) and rows.reader.is_positive(Column(weight), rows.trusting)

    def read(self, rows: Rows, layout: Callable[[], Layout], unpack_replicates: bool) -> None:
        """`layout` takes a scan, so it is called only to derive the weight."""
        design, reader = self._dataset.design, rows.reader
        if design.weight is None:
            strata = layout().stages[-1]
            rows.then("weighted", "rows/derived_weight", strata=strata, name=self.design)
        else:
            rows.name(self.design, reader.number(Column(design.weight), rows.trusting))
        names = [self._prefix + alias for alias in self.replicates]
        multiplier = design.replicates.multiplier if design.replicates else None
        for name, column in zip(names, self._columns, strict=True):
            alias = name if multiplier is None else f"factor_of_{name}"
            given = reader.number(column, rows.trusting)
            rows.name(alias, replace(given, unpacked=unpack_replicates))
        if multiplier is not None:
            rows.name("multiplier", reader.number(Column(multiplier)))
            rows.then("multiplied", "rows/multiplied", names=names)
        if self._dataset.adjustment:
            self._dataset.adjustment.apply(rows, self.all)
