"""Trimming as a weighting step: positive weights become clip(c·w, lower, upper).

c keeps each class's total. A clipped row keeps its bound whatever earlier steps do to its weight,
and counts as often as resampling takes it. The free rows of its class share the rest of the total.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, floats, quotient
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.replicate_terms import ByReplicate, ReplicateWeights
from sqlsurvey.core.safeguards import SOLVING_ROUNDING
from sqlsurvey.core.scan import Scan
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.scores import Matrix, Scores
from sqlsurvey.core.streamed_products import Classes
from sqlsurvey.core.terms import EVERY_ROW, Alias, Expression, Term, product
from sqlsurvey.core.weight_step import AdjustedScores, WeightStep
from sqlsurvey.data.rows.columns import Column, columns
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.errors import DesignError, argument, require_choice
from sqlsurvey.weighting import classes

_UNTOUCHED, _FREE, _CLIPPED = range(3)
"""A row's state. Its profile is 3 times its class plus its state, or 0 if it has no class."""


@dataclass(frozen=True, eq=False)
class Trimming(WeightStep):
    by: tuple[Column, ...]
    categories: pa.Table
    numbers: Mapping[str, Floats]
    """For each class: the bounds `low` and `high`, the free rows' factor `c`, and the weights
    beyond which a row is clipped, `cut_low` and `cut_high`."""
    relative: bool
    of_free: Floats
    """Replicates by classes: the factor of a free row's weight."""
    of_bounds: Floats
    """Replicates by classes: the factor of a clipped row's bound."""

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.by

    @property
    def controls(self) -> tuple[Term, ...]:
        """The weights before this step and after it, and for relative bounds the count of rows."""
        weights = map(classes.weight_after, (self.number - 1, self.number))
        return (*weights, *[Term(1, EVERY_ROW, 1)] * self.relative)

    def add_weight(self, rows: Rows, before: str, after: str) -> None:
        keys, w = classes.read_classes(rows, self.by), before
        bound = f"CASE WHEN {w} > cut_high THEN high WHEN {w} > 0 AND {w} < cut_low THEN low END"
        state = f"CASE WHEN {bound} IS NULL THEN {_FREE} ELSE {_CLIPPED} END"
        rows.then(
            f"trimmed_{self.number}",
            "weighting/adjusted",
            verb="trimmed",
            step=self.number,
            given=classes.put_classes(rows, keys, self.categories, self.numbers),
            keys=keys,
            before=before,
            after=after,
            factor=f"CASE WHEN {w} > 0 THEN least(greatest(c, low / {w}), high / {w}) ELSE 1 END",
            adjusted=f"{w} > 0",
            profile=f"CASE WHEN {w} > 0 THEN 3 * given.profile + {state} ELSE 0 END",
            further={"bound": bound},
        )

    def replicated(self, before: ReplicateWeights) -> ReplicateWeights:
        number = Alias(f"class_{self.number}")
        weight = Expression(
            "CASE WHEN {bound} IS NULL THEN {w} * {c} ELSE {bound} * {b} * {base} END",
            bound=Alias(f"bound_{self.number}"),
            w=before.weight,
            base=before.base_factor,
            c=ByReplicate("c", number, self.of_free, otherwise=1),
            b=ByReplicate("b", number, self.of_bounds),
        )
        return replace(before, weight=weight)

    def scores(self, scores: Scores, scan: Scan) -> AdjustedScores:
        """With ū the free rows' mean score, a free row's is ū + c·(u − ū) and a clipped row's ū.

        A clipped row also has its bound times u − ū, which no earlier step changes. A relative
        bound moves with the class's total and with its count of rows.
        """
        before, after, *count = self.controls
        free, clipped = (
            classes.class_totals(after, scan, self._in[s]) for s in ("free", "clipped")
        )
        of_free, of_clipped = (
            classes.class_sums(scores, scan, t.grouping) for t in (free, clipped)
        )
        # With no free row, the clipped ones are rescaled to keep the total.
        means = of_free * quotient(1, free.values, 0)
        means = Matrix(means + of_clipped * quotient(free.values == 0, clipped.values, 0))
        total = classes.class_totals(before, scan, self._in["positive"])
        passed, direct = {total: means, free: -means}, {clipped: -means}
        if self.relative:
            rows = classes.class_totals(count[0], scan, self._in["positive"])
            excess = of_clipped - means * clipped.values
            passed[total] = Matrix(means + excess * quotient(1, total.values, 0))
            direct[rows] = Matrix(-excess * quotient(1, rows.values, 0))
        return AdjustedScores(
            classes.among(scores, scan, self._in["unclipped"]) + Scores(scores.size, passed),
            classes.among(scores, scan, self._in["clipped"]) + Scores(scores.size, direct),
        )

    @cached_property
    def _in(self) -> dict[str, classes.StepClasses]:
        """The classes' rows that are in certain states."""
        number, state = np.divmod(np.arange(3 * len(self.numbers["low"])), 3)
        taken = {
            "free": state == _FREE,
            "clipped": state == _CLIPPED,
            "positive": state != _UNTOUCHED,
            "unclipped": state != _CLIPPED,
        }
        return {
            name: classes.StepClasses(self.keys, np.where(m, number, -1))
            for name, m in taken.items()
        }


def trim(dataset: Dataset, lower: Any, upper: Any, relative: bool, by: object) -> Dataset:
    dataset.refuse_subpopulation("A weighting step")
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
                    argument(name, bounds[name])
                    + f" can't hold in {classes.named(table, given, which)}: "
                    f"the weights must keep their mean, {mean[which[0]]:,.6g}. Widen that bound."
                )
        categories = table.select(keys)
        put = classes.put_classes(rows, keys, categories, numbers)
        found = session.fetch("weighting/trimming", weights=weights, given=put, keys=keys)
        free, rest = floats(found["between_bounds"]), numbers["total"] - floats(found["at_bounds"])
        c = np.where(free > 0, quotient(rest, free), floats(found["c"]))
        # Once anything in a class is trimmed, a row that lands just on a bound counts as clipped.
        is_cut = (floats(table["least"]) < low) | (floats(table["most"]) > high)
        fitted = {
            "c": c,
            "low": low,
            "high": numbers["high"],
            "cut_low": np.where(is_cut, quotient(low, c, np.inf) * (1 + SOLVING_ROUNDING), 0),
            "cut_high": np.where(
                is_cut, quotient(high, c, np.inf) * (1 - SOLVING_ROUNDING), np.inf
            ),
        }
        said = ", ".join(f"{name} {bound:g}" for name, bound in bounds.items())
        ones = np.ones((len(dataset.replicates), len(c)))
        step = Trimming(
            len(dataset.steps) + 1,
            f"trimmed ({said}{' times the mean' * relative}){classes.within(given)}",
            (whole, whole),
            given,
            categories,
            fitted,
            relative,
            ones,
            ones,
        )
        if dataset.replicates:
            step = _with_replicates(scanner, step, mean)
    return replace(dataset, steps=(*dataset.steps, step))


def _with_replicates(scanner: Scanner, step: Trimming, means: Floats) -> Trimming:
    """The step, with the factors that keep each replicate's own total in every class.

    `means` are the classes' mean weights in the full sample.
    """
    dataset = replace(scanner.dataset, steps=(*scanner.dataset.steps, step))
    scanner = Scanner(scanner.session, dataset)
    before, bound = scanner.weights.replicated_after(step.number - 1), Alias(f"bound_{step.number}")
    is_free = Expression("CASE WHEN {bound} IS NULL THEN 1e0 ELSE 0e0 END", bound=bound)
    weight, base = before.weight, before.base_factor
    total, free, bounds, count = classes.replicate_totals(
        scanner,
        scanner.rows(),
        Classes(Alias(f"class_{step.number}"), len(means)),
        [weight, product(weight, is_free), product(base, bound), base],
    )
    b = quotient(total, count, 0) / means if step.relative else np.ones(total.shape)
    rest, c = total - b * bounds, step.numbers["c"]
    # Where the clipped rows use up the total, or no others remain, all the rows are rescaled.
    is_shared = (rest > 0) & (free > 0)
    rescaled = quotient(total, b * bounds + c * free, 0)
    return replace(
        step,
        of_free=np.where(is_shared, quotient(rest, free), c * rescaled),
        of_bounds=np.where(is_shared, b, b * rescaled),
    )


def _read_bounds(lower: Any, upper: Any, relative: bool) -> dict[str, float]:
    require_choice("relative", relative, (True, False), DesignError)
    bounds = {name: x for name, x in {"lower": lower, "upper": upper}.items() if x is not None}
    if not bounds:
        raise DesignError(
            "trim needs " + argument("lower") + ", " + argument("upper") + " or both."
        )
    for name, bound in bounds.items():
        if not (is_number(bound) and bound >= 0):
            raise DesignError(argument(name) + f" takes a number from 0 up, not {bound!r}.")
    if len(bounds) == 2 and lower > upper:
        raise DesignError(argument("lower", lower) + " is above " + argument("upper", upper) + ".")
    return {name: float(bound) for name, bound in bounds.items()}
