"""Adjust a dataset's weights to known totals."""

from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, floats
from sqlsurvey.errors import DataError, DesignError, counted, listing
from sqlsurvey.reduction.adjustment import Adjustment, Link, put_offsets
from sqlsurvey.reduction.dataset import Dataset, Scope
from sqlsurvey.reduction.groups import Key
from sqlsurvey.reduction.reducer import Reducer
from sqlsurvey.reduction.replicates import check_scale
from sqlsurvey.weighting.cells import match
from sqlsurvey.weighting.newton import ACCEPTED, Equations, Moments, solve
from sqlsurvey.weighting.targets import Targets

_WIDEST = 400
"""How many sums share a query."""


def adjust(dataset: Dataset, targets: Targets) -> Dataset:
    """The same rows, with an adjustment that meets the totals."""
    if dataset.adjustment:
        raise DesignError(
            f"This survey is already {dataset.adjustment.description}, and a second adjustment "
            "would undo that. Give all the totals in one call of rake or calibrate."
        )
    controls = targets.controls
    with dataset.engine.session() as session:
        reducer = Reducer(session, dataset, Scope(), controls.columns, controls.categories)
        return replace(dataset, adjustment=_Sample(reducer, targets).solve())


class _Sample:
    """The sample's weights, totalled in the engine for each combination of control values."""

    def __init__(self, reducer: Reducer, targets: Targets) -> None:
        self._targets, self._reducer = targets, reducer
        self._rows = rows = reducer.rows()
        self._keys, self._centers = targets.controls.read(rows)
        keys = {}
        for column, alias in zip(targets.controls.categories, self._keys, strict=True):
            label = rows.reader.label(column)
            keys[column] = Key(alias, rows.add("label", label) if label else alias)
        aliases = list(dict.fromkeys(alias for key in keys.values() for alias in key.aliases))
        shared = {"keys": aliases, "centers": self._centers}
        self._table = rows.session.stage(
            "weighting/sample", steps=rows.steps, weights=reducer.weights.all, **shared
        )
        self._profiles = rows.session.fetch(
            "weighting/profiles", sample=self._table, ranked=self._keys, **shared
        )
        self._check_profiles()
        self._margins = [match(margin, self._profiles, keys) for margin in targets.margins]
        self._equations = self._state_equations()

    def solve(self) -> Adjustment:
        equations, link = self._equations, self._targets.link
        start = np.zeros((len(self._reducer.weights.all), len(equations.wanted)))
        plain = self._moments(Link(), start)
        before = self._check_reach(plain)
        if (first := equations.first) and link.method != "logit":
            # The first margin alone is met at once, which also settles the weights' scale.
            factors = equations.wanted[:first] / before[:, :first]
            linear = link.method == "linear"
            start[:, :first] = factors - 1 if linear else np.log(np.maximum(factors, 1e-30))
        moments = partial(self._moments, link)
        point, short = solve(equations, moments, plain, start)
        if not short.max() <= ACCEPTED:
            self._refuse(np.where(short <= ACCEPTED, 0, short))
        cells = equations.members.shape[1]
        size = self._targets.margins[0].size if first else moments(point).totals[0, :, 0].sum()
        return Adjustment(
            self._targets.description,
            self._targets.controls,
            link,
            self._profiles.select(self._keys),
            equations.members,
            equations.members @ point[:, :cells].T,
            point[:, cells:].T,
            equations.system(plain.slopes[0]).solve,
            (plain.totals[0, :, 0].sum(), size),
            short.max(),
            self._targets.paths,
        )

    def _state_equations(self) -> Equations:
        count, margins = self._profiles.num_rows, self._margins
        blocks = [sparse.csr_array((np.ones(count), (np.arange(count), m.codes))) for m in margins]
        totals = np.array(list(self._targets.totals.values()))
        if not margins:
            return Equations(sparse.csr_array((count, 0)), 0, totals, 0 * totals)
        # Margins agree to nine digits, and must to all. Numeric controls are about their means.
        size = self._targets.margins[0].size
        counts = [margin.counts * (size / margin.counts.sum()) for margin in margins]
        wanted = np.concatenate([*counts, np.zeros(len(self._centers))])
        levels = np.concatenate([np.zeros(len(wanted) - len(totals)), totals])
        return Equations(sparse.hstack(blocks, format="csr"), len(counts[0]), wanted, levels)

    def _moments(self, link: Link, point: Floats) -> Moments:
        members, size = self._equations.members, len(self._centers) + 1
        cells = members.shape[1]
        given = put_offsets(
            self._rows, self._profiles.select(self._keys), members @ point[:, :cells].T
        )
        totals = np.zeros((len(point), members.shape[0], size))
        slopes = np.zeros((*totals.shape, size))
        width = max(1, _WIDEST // (size * (size + 3) // 2))
        for begin in range(0, len(point), width):
            numbers = range(len(point))[begin : begin + width]
            table = self._rows.session.fetch(
                "weighting/moments",
                sample=self._table,
                given=given,
                keys=self._keys,
                centers=self._centers,
                slopes=point[:, cells:],
                link=link,
                numbers=numbers,
            )
            for n, a in np.ndindex(len(numbers), size):
                n += begin
                totals[n, :, a] = floats(table[f"total_{n}_{a}"])
                for b in range(a + 1):
                    slopes[n, :, a, b] = slopes[n, :, b, a] = floats(table[f"slope_{n}_{a}_{b}"])
        return Moments(totals, slopes)

    def _check_profiles(self) -> None:
        least = floats(self._profiles["least"])
        if not floats(self._profiles["row_count"]).any() or least.min() < 0:
            _ = self._reducer.layout  # It says what is wrong with the weights.
        for alias, column in zip(self._centers, self._targets.totals, strict=True):
            if missing := int(floats(self._profiles[f"missing_{alias}"]).sum()):
                raise DesignError(
                    f"{column.name} is missing on {counted(missing, 'sampled row')}, so its total "
                    "can't be met. Fill it in, as with coalesce."
                )

    def _check_reach(self, plain: Moments) -> Floats:
        """Refuse a total that no factors could meet, and give each weight's totals as they are."""
        if not np.isfinite(plain.slopes).all():
            _ = self._reducer.layout
            names = [column.name for column in self._targets.totals] or ["a replicate weight"]
            raise DataError(f"Some rows have an infinite value of {' or '.join(names)}.")
        if len(plain.totals) > 1:
            check_scale(plain.totals[:, :, 0].sum(axis=1))
        before, link = self._equations.reached(plain), self._targets.link
        places = [place for margin in self._margins for place in margin.places]
        wanted = self._equations.wanted[: len(places)]
        for weight, cell in np.argwhere(before[:, : len(places)] == 0)[:1]:
            raise DesignError(
                f"{self._weight(weight)} gives {places[cell]} no weight, so its total is out of "
                "reach. Merge that cell with a neighbour."
            )
        factors = wanted / before[:, : len(places)]
        low = -np.inf if link.low is None else link.low
        high = np.inf if link.high is None else link.high
        for weight, cell in np.argwhere((factors < low - 1e-12) | (factors > high + 1e-12))[:1]:
            raise DesignError(
                f"The total of {places[cell]} is out of reach. {self._weight(weight)} would need "
                f"a factor of {factors[weight, cell]:.4g} there, on average. Widen bounds."
            )
        return before

    def _weight(self, number: int) -> str:
        replicates = self._reducer.dataset.replicates
        return f"The replicate {replicates[number - 1].name}" if number else "The weight"

    def _refuse(self, short: Floats) -> NoReturn:
        weight = int(np.flatnonzero(short.any(axis=1))[0])
        places = [place for margin in self._margins for place in margin.places]
        places += [column.name for column in self._targets.totals]
        order = np.argsort(-short[weight])[: np.count_nonzero(short[weight])]
        misses = [f"{places[total]} (by {100 * short[weight, total]:.3g}%)" for total in order]
        link = self._targets.link
        remedy = "Check" if link.low is None and link.high is None else "Widen bounds, or check"
        raise DesignError(
            f"The adjustment does not converge. {self._weight(weight)} leaves these totals out of "
            f"reach: {listing(misses, None, '; ')}. {remedy} that the totals fit together, and "
            "merge thin cells."
        )
