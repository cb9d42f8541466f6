"""Trimming as a weighting step: positive weights become clip(c·w, lower, upper).

c keeps each class's total. A row's factor then counts as fixed, so its score and its replicates
are just multiplied by it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, floats, quotient
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.safeguards import SOLVING_ROUNDING
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.weight_step import WeightStep
from sqlsurvey.errors import DesignError, require_choice
from sqlsurvey.rows.columns import Column, columns
from sqlsurvey.rows.query import Rows
from sqlsurvey.weighting import classes


@dataclass(frozen=True, eq=False)
class Trimming(WeightStep):
    by: tuple[Column, ...]
    categories: pa.Table
    numbers: Mapping[str, Floats]
    """Each class's `c`, `low` and `high`."""

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.by

    def weights(self, rows: Rows, before: Sequence[str], after: Sequence[str]) -> None:
        keys, w = classes.read_classes(rows, self.by), before[0]
        factor = f"CASE WHEN {w} > 0 THEN least(greatest(c, low / {w}), high / {w}) ELSE 1 END"
        rows.then(
            f"trimmed_{self.number}",
            "weighting/adjusted",
            verb="trimmed",
            step=self.number,
            given=classes.put_classes(rows, keys, self.categories, self.numbers),
            keys=keys,
            by_profile={},
            weights=[(new, old, factor) for new, old in zip(after, before, strict=True)],
            factor=factor,
        )


def trim(dataset: Dataset, lower: Any, upper: Any, relative: bool, by: object) -> Dataset:
    bounds, given = _read_bounds(lower, upper, relative), columns("by", by, least=0)
    with dataset.engine.session() as session:
        scanner = Scanner(session, dataset, categories=given)
        whole = scanner.check()
        rows = scanner.rows()
        keys = classes.read_classes(rows, given)
        weights = session.stage("weighting/distinct_weights", steps=rows.steps, keys=keys)
        table = session.fetch(
            "weighting/classes", weights=weights, keys=keys, limit=classes.MOST_CLASSES + 1
        )
        classes.require_few(table, given)
        numbers = {name: floats(table[name]) for name in ("n_rows", "total")}
        mean = numbers["total"] / numbers["n_rows"]
        unit = mean if relative else np.ones(len(mean))
        # No weight could pass its class's total, so twice that is as good as no upper bound.
        low, high = bounds.get("lower", 0) * unit, bounds.get("upper", np.inf) * unit
        numbers |= {"low": low, "high": np.minimum(high, 2 * numbers["total"])}
        for name, beyond in {"lower": low - mean, "upper": mean - high}.items():
            if len(which := np.flatnonzero(beyond > SOLVING_ROUNDING * mean)):
                raise DesignError(
                    f"{name}={bounds[name]:g} can't hold in {classes.named(table, given, which)}: "
                    f"the weights must keep their mean, {mean[which[0]]:,.6g}. Widen that bound."
                )
        categories = table.select(keys)
        put = classes.put_classes(rows, keys, categories, numbers)
        found = session.fetch("weighting/trimming", weights=weights, given=put, keys=keys)
    free = floats(found["between_bounds"])
    c = np.where(
        free > 0, quotient(numbers["total"] - floats(found["at_bounds"]), free), floats(found["c"])
    )
    said = ", ".join(f"{name} {bound:g}" for name, bound in bounds.items())
    step = Trimming(
        len(dataset.steps) + 1,
        f"trimmed ({said}{' times the mean' * relative}){classes.within(given)}",
        (whole, whole),
        given,
        categories,
        {"c": c, "low": low, "high": numbers["high"]},
    )
    return replace(dataset, steps=(*dataset.steps, step))


def _read_bounds(lower: Any, upper: Any, relative: bool) -> dict[str, float]:
    require_choice("relative", relative, (True, False), DesignError)
    bounds = {name: x for name, x in {"lower": lower, "upper": upper}.items() if x is not None}
    if not bounds:
        raise DesignError("trim needs lower, upper or both.")
    for name, bound in bounds.items():
        if not (is_number(bound) and bound >= 0):
            raise DesignError(f"{name} takes a number from 0 up, not {bound!r}.")
    if len(bounds) == 2 and lower > upper:
        raise DesignError(f"lower={lower:g} is above upper={upper:g}.")
    return {name: float(bound) for name, bound in bounds.items()}
