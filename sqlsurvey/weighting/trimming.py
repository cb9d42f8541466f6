"""Trimming as a weighting step: positive weights become clip(c·w, lower, upper).

c keeps each class's total. A clipped row keeps its bound whatever earlier steps do to its weight,
and counts as often as resampling takes it. The free rows of its class share the rest of the total.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, floats, quotient
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.cells import Scan
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.groups import Grouping, Groups, Key
from sqlsurvey.core.safeguards import SOLVING_ROUNDING
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.scores import Matrix, Scores
from sqlsurvey.core.terms import EVERY_ROW, Term
from sqlsurvey.core.weight_step import AdjustedScores, WeightStep
from sqlsurvey.data.rows.columns import Column, columns
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.errors import DesignError, require_choice
from sqlsurvey.weighting import classes

_UNTOUCHED, _FREE, _CLIPPED = range(3)
"""A row's state. Its profile is 3 times its class plus its state, or 0 if it has no class."""


@dataclass(frozen=True, eq=False)
class Trimming(WeightStep):
    by: tuple[Column, ...]
    categories: pa.Table
    numbers: Mapping[str, Floats]
    """For each class: the bounds `low` and `high`, and the weights beyond which a row is clipped,
    `cut_low` and `cut_high`. For weight n, `c_n` multiplies a free row and `b_n` a bound."""
    relative: bool

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.by

    @property
    def keys(self) -> tuple[Key, ...]:
        return (f"profile_{self.number}",)

    @property
    def controls(self) -> tuple[Term, ...]:
        """The weights before this step and after it, and for relative bounds the count of rows."""
        weights = map(classes.weight_after, (self.number - 1, self.number))
        return (*weights, *[Term(1, EVERY_ROW, 1)] * self.relative)

    def weights(
        self, rows: Rows, before: Sequence[str], after: Sequence[str], base: Sequence[str]
    ) -> None:
        keys, w = classes.read_classes(rows, self.by), before[0]
        factor = f"CASE WHEN {w} > 0 THEN least(greatest(c_0, low / {w}), high / {w}) ELSE 1 END"
        weights = classes.multiplied(after[:1], before[:1], [factor])
        for n in range(1, len(after)):
            clipped = f"{_bound(w)} * b_{n} * {base[n]}"
            weights[after[n]] = (
                f"coalesce({clipped}, {before[n]} * CASE WHEN {w} > 0 THEN c_{n} ELSE 1 END)"
            )
        state = f"CASE WHEN {_bound(w)} IS NULL THEN {_FREE} ELSE {_CLIPPED} END"
        rows.then(
            f"trimmed_{self.number}",
            "weighting/adjusted",
            verb="trimmed",
            step=self.number,
            given=classes.put_classes(rows, keys, self.categories, self.numbers),
            keys=keys,
            by_profile={},
            weights=weights,
            factor=factor,
            profile=f"CASE WHEN {w} > 0 THEN 3 * given.profile + {state} ELSE 0 END",
        )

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
            _among(scores, scan, self._in["unclipped"]) + Scores(scores.size, passed),
            _among(scores, scan, self._in["clipped"]) + Scores(scores.size, direct),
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
        key = (f"profile_{self.number}",)
        return {
            name: classes.StepClasses(key, np.where(m, number, -1)) for name, m in taken.items()
        }


@dataclass(frozen=True)
class _Among:
    """A grouping of only those rows that are in one of a step's classes."""

    grouping: Grouping
    rows: classes.StepClasses

    @property
    def keys(self) -> tuple[Key, ...]:
        return (*self.grouping.keys, *self.rows.keys)

    @property
    def whole_sample(self) -> bool:
        return self.grouping.whole_sample

    def classify(self, groups: Groups) -> tuple[Ints, int]:
        found, count = self.grouping.classify(groups)
        return np.where(self.rows.classify(groups)[0] < 0, -1, found), count


def _among(scores: Scores, scan: Scan, rows: classes.StepClasses) -> Scores:
    """The same scores on some rows, and 0 on the others."""
    slopes = {
        classes.class_totals(totals.term, scan, _Among(totals.grouping, rows)): matrix
        for totals, matrix in scores.slopes.items()
    }
    return Scores(scores.size, slopes)


def _bound(weight: str) -> str:
    """SQL for the bound that a row is clipped to, which is NULL if the row is not clipped."""
    below = f"{weight} > 0 AND {weight} < cut_low"
    return f"CASE WHEN {weight} > cut_high THEN high WHEN {below} THEN low END"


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
        free, rest = floats(found["between_bounds"]), numbers["total"] - floats(found["at_bounds"])
        c = np.where(free > 0, quotient(rest, free), floats(found["c"]))
        # Once anything in a class is trimmed, a row that lands just on a bound counts as clipped.
        is_cut = (floats(table["least"]) < low) | (floats(table["most"]) > high)
        fitted = {
            "c_0": c,
            "low": low,
            "high": numbers["high"],
            "cut_low": np.where(is_cut, quotient(low, c, np.inf) * (1 + SOLVING_ROUNDING), 0),
            "cut_high": np.where(
                is_cut, quotient(high, c, np.inf) * (1 - SOLVING_ROUNDING), np.inf
            ),
        }
        if dataset.replicates:
            fitted |= _for_replicates(scanner, given, categories, fitted, relative)
    said = ", ".join(f"{name} {bound:g}" for name, bound in bounds.items())
    step = Trimming(
        len(dataset.steps) + 1,
        f"trimmed ({said}{' times the mean' * relative}){classes.within(given)}",
        (whole, whole),
        given,
        categories,
        fitted,
        relative,
    )
    return replace(dataset, steps=(*dataset.steps, step))


def _for_replicates(
    scanner: Scanner,
    by: Sequence[Column],
    categories: pa.Table,
    fitted: Mapping[str, Floats],
    relative: bool,
) -> dict[str, Floats]:
    """Each replicate's `c_n` and `b_n`, which keep its own total in every class."""
    rows, weights = scanner.rows(), scanner.weights
    weights.add_replicates(rows)
    keys, base = classes.read_classes(rows, by), weights.base_factors(len(scanner.dataset.steps))
    table = scanner.session.fetch(
        "weighting/trimmed_sums",
        steps=rows.steps,
        given=classes.put_classes(rows, keys, categories, fitted),
        keys=keys,
        bound=_bound("weight"),
        weights=list(zip(weights.all, base, strict=True)),
    )
    total, free, bounds, count = (
        np.array([floats(table[f"{name}_{n}"]) for n in range(len(base))])
        for name in ("total", "free", "bounds", "count")
    )
    mean = quotient(total, count, 0)
    b = mean / mean[0] if relative else np.ones(mean.shape)
    rest = total - b * bounds
    # Where the clipped rows use up the total, or no others remain, all the rows are rescaled.
    is_shared = (rest > 0) & (free > 0)
    rescaled = quotient(total, b * bounds + fitted["c_0"] * free, 0)
    c = np.where(is_shared, quotient(rest, free), fitted["c_0"] * rescaled)
    b = np.where(is_shared, b, b * rescaled)
    return {
        f"{name}_{n}": x[n] for name, x in {"c": c, "b": b}.items() for n in range(1, len(base))
    }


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
