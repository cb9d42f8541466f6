"""Adjust a dataset's weights to known totals."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NoReturn

import numpy as np
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, floats, quotient
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.groups import KeyAliases
from sqlsurvey.core.replicates import check_scale
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.errors import DataError, DesignError, counted, listing
from sqlsurvey.weighting.calibration import Calibration
from sqlsurvey.weighting.controls import put_offsets
from sqlsurvey.weighting.link import Link, predictor
from sqlsurvey.weighting.margins import match
from sqlsurvey.weighting.newton import ACCEPTED, Equations, Moments, solve
from sqlsurvey.weighting.targets import Targets

_WIDEST = 400
"""How many sums share a query."""


def calibrate(dataset: Dataset, targets: Targets) -> Dataset:
    """The same rows, with an adjustment that meets the totals."""
    with dataset.engine.session() as session:
        if targets.are_shares:
            targets = targets.scaled(Scanner(session, dataset).check())
        controls = targets.controls
        scanner = Scanner(session, dataset, (), controls.columns, controls.categories)
        step = _Profiles(scanner, targets).solve()
    return replace(dataset, steps=(*dataset.steps, step))


class _Profiles:
    """The sample's weights, totalled in the engine for each combination of control values."""

    def __init__(self, scanner: Scanner, targets: Targets) -> None:
        self._targets, self._scanner = targets, scanner
        self._title = scanner.weights.title
        self._rows = rows = scanner.rows()
        scanner.weights.add_replicates(rows)
        self._keys, self._numeric = targets.controls.read(rows)
        keys = {}
        for column, alias in zip(targets.controls.categories, self._keys, strict=True):
            label = rows.reader.label(column)
            keys[column] = KeyAliases(alias, rows.add("label", label) if label else alias)
        aliases = list(dict.fromkeys(alias for key in keys.values() for alias in key.both))
        shared = {"keys": aliases, "numeric": self._numeric}
        self._table = rows.session.stage(
            "weighting/sample", steps=rows.steps, replicates=scanner.weights.replicates, **shared
        )
        self._profiles = rows.session.fetch(
            "weighting/profiles", sample=self._table, ranked=self._keys, **shared
        )
        self._check_profiles()
        self._margins = [match(margin, self._profiles, keys) for margin in targets.margins]
        self._is_kept = np.ones(self._profiles.num_rows, bool)
        """False for the profiles that a total of 0 takes out of the sample."""
        for margin in self._margins:
            self._is_kept &= margin.counts[margin.codes] > 0
        self._equations = self._state_equations()

    def solve(self) -> Calibration:
        link, start = self._targets.link, np.zeros(self._equations.wanted.shape)
        everyone = self._moments(Link(), start)
        sums, plain = everyone.totals[:, :, 0].sum(axis=1), everyone.of(self._is_kept)
        if self._targets.are_shares:
            wanted = self._equations.wanted * (sums / sums[0])[:, None]
            self._equations = replace(self._equations, wanted=wanted)
        equations, before = self._equations, self._check_attainable(plain, sums)
        if (first := equations.first) and link.method != "logit":
            # The first margin alone is met at once, which also settles the weights' scale.
            factors = quotient(equations.wanted[:, :first], before[:, :first], 1)
            linear = link.method == "linear"
            start[:, :first] = factors - 1 if linear else np.log(np.maximum(factors, 1e-30))

        def moments(point: Floats) -> Moments:
            return self._moments(link, point).of(self._is_kept)

        point, short = solve(equations, moments, plain, start)
        if not short.max() <= ACCEPTED:
            self._refuse(np.where(short <= ACCEPTED, 0, short))
        cells = equations.members.shape[1]
        size = self._targets.margins[0].size if first else moments(point).totals[0, :, 0].sum()
        return Calibration(
            number=len(self._scanner.dataset.steps) + 1,
            description=self._targets.description,
            paths=self._targets.paths,
            weight_sums=(sums[0], size),
            drops_rows=not self._is_kept.all(),
            keeps_size=self._targets.are_shares,
            relative_error=short.max(),
            known=self._targets.controls,
            link=link,
            profiles=self._profiles.select(self._keys),
            margins=[margin.codes for margin in self._margins],
            offsets=np.where(
                self._is_kept[:, None], equations.members @ point[:, :cells].T, np.nan
            ),
            slopes=point[:, cells:],
            regress=equations.system(plain.slopes[0]).solve,
        )

    def _state_equations(self) -> Equations:
        count, margins = self._profiles.num_rows, self._margins
        blocks = [sparse.csr_array((np.ones(count), (np.arange(count), m.codes))) for m in margins]
        totals = np.array(list(self._targets.totals.values()))
        each = np.ones((len(self._scanner.weights.all), 1))
        if not margins:
            return Equations(sparse.csr_array((count, 0)), 0, each * totals, 0 * totals)
        # Margins agree to nine digits, and must to all. Numeric controls are about their means.
        size = self._targets.margins[0].size
        counts = [margin.counts * (size / margin.counts.sum()) for margin in margins]
        wanted = np.concatenate([*counts, np.zeros(len(self._numeric))])
        levels = np.concatenate([np.zeros(len(wanted) - len(totals)), totals])
        return Equations(sparse.hstack(blocks, format="csr"), len(counts[0]), each * wanted, levels)

    def _moments(self, link: Link, point: Floats) -> Moments:
        """The totals that trial multipliers give under each weight, and their slopes."""
        members, numeric = self._equations.members, list(self._numeric.values())
        cells, times = members.shape[1], ["", *(f" * {x}" for x in numeric)]
        profiles, offsets = self._profiles.select(self._keys), members @ point[:, :cells].T
        given = put_offsets(self._rows, self._keys, profiles, offsets)
        totals = np.zeros((len(point), members.shape[0], len(times)))
        slopes = np.zeros((*totals.shape, len(times)))
        pairs = list(combinations_with_replacement(range(len(times)), 2))
        width = max(1, _WIDEST // (len(times) + len(pairs)))
        for start in range(0, len(point), width):
            weights = range(len(point))[start : start + width]
            table = self._rows.session.fetch(
                "weighting/moments",
                sample=self._table,
                given=given,
                keys=self._keys,
                factors={
                    f"g_{n}": link.factor(predictor(f"offset_{n}", numeric, point[n, cells:]))
                    for n in weights
                },
                totals={
                    f"total_{n}_{a}": f"weight_{n} * g_{n}{x}"
                    for n in weights
                    for a, x in enumerate(times)
                },
                slopes={
                    f"slope_{n}_{a}_{b}": f"weight_{n} * {link.derivative(f'g_{n}')}"
                    + times[a]
                    + times[b]
                    for n in weights
                    for a, b in pairs
                },
            )
            for n in weights:
                for a in range(len(times)):
                    totals[n, :, a] = floats(table[f"total_{n}_{a}"])
                for a, b in pairs:
                    slopes[n, :, a, b] = slopes[n, :, b, a] = floats(table[f"slope_{n}_{a}_{b}"])
        return Moments(totals, slopes)

    def _check_profiles(self) -> None:
        least = floats(self._profiles["least"])
        if not floats(self._profiles["n_rows"]).any() or least.min() < 0:
            _ = self._scanner.design  # It says what is wrong with the weights.
        for alias, column in zip(self._numeric, self._targets.totals, strict=True):
            if missing := int(floats(self._profiles[f"missing_{alias}"]).sum()):
                raise DesignError(
                    f"{column.name} is missing on {counted(missing, 'sampled row')}, so its total "
                    "can't be met. Fill it in, as with coalesce."
                )

    def _check_attainable(self, plain: Moments, sums: Floats) -> Floats:
        """Refuse a total that no factors could meet, and give each weight's totals as they are."""
        if not np.isfinite(plain.slopes).all():
            _ = self._scanner.design
            names = [column.name for column in self._targets.totals] or ["a replicate weight"]
            raise DataError(f"Some rows have an infinite value of {' or '.join(names)}.")
        dataset = self._scanner.dataset
        if dataset.design.replicates and not dataset.steps:
            check_scale(dataset.design.replicates, sums)
        before, link = self._equations.reached(plain), self._targets.link
        places = [place for margin in self._margins for place in margin.places]
        wanted = self._equations.wanted[:, : len(places)]
        for weight, cell in np.argwhere((before[:, : len(places)] == 0) & (wanted != 0))[:1]:
            raise DesignError(
                f"{self._title(weight)} gives {places[cell]} no weight, so its total is out of "
                "reach. Merge that cell with a neighbour."
            )
        factors = quotient(wanted, before[:, : len(places)])
        low = -np.inf if link.low is None else link.low
        high = np.inf if link.high is None else link.high
        for weight, cell in np.argwhere((factors < low - 1e-12) | (factors > high + 1e-12))[:1]:
            raise DesignError(
                f"The total of {places[cell]} is out of reach. {self._title(weight)} would need "
                f"a factor of {factors[weight, cell]:.4g} there, on average. Widen bounds."
            )
        return before

    def _refuse(self, short: Floats) -> NoReturn:
        weight = int(np.flatnonzero(short.any(axis=1))[0])
        places = [place for margin in self._margins for place in margin.places]
        places += [column.name for column in self._targets.totals]
        order = np.argsort(-short[weight])[: np.count_nonzero(short[weight])]
        misses = [f"{places[total]} (by {100 * short[weight, total]:.3g}%)" for total in order]
        link = self._targets.link
        remedy = "Check" if link.low is None and link.high is None else "Widen bounds, or check"
        raise DesignError(
            f"The adjustment does not converge. {self._title(weight)} leaves these totals out of "
            f"reach: {listing(misses, None, '; ')}. {remedy} that the totals fit together, and "
            "merge thin cells."
        )
