"""Adjust a dataset's weights to known totals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints, distinct, floats, ints, quotient
from sqlsurvey.basics.matching import labelled_positions, python_values
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.groups import KeyAliases
from sqlsurvey.core.products import product_sums
from sqlsurvey.core.replicates import check_scale
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.streamed_products import Classes
from sqlsurvey.core.terms import EVERY_ROW, Expression, Intermediate, Operand, Term, Weight, product
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.errors import DataError, DesignError, argument, counted, listing, warn
from sqlsurvey.weighting.calibration import Calibration
from sqlsurvey.weighting.classes import add_class_numbers, replicate_totals
from sqlsurvey.weighting.controls import Link
from sqlsurvey.weighting.newton import ACCEPTED, KnownTotals, Moments, solve
from sqlsurvey.weighting.targets import Margin, Targets


def calibrate(dataset: Dataset, targets: Targets) -> Dataset:
    """The same rows, with an adjustment that meets the totals."""
    dataset.refuse_subpopulation("A weighting step")
    with dataset.engine.session() as session:
        if targets.are_shares:
            targets = targets.scaled(Scanner(session, dataset).check())
        controls = targets.controls
        scanner = Scanner(session, dataset, (), controls.columns, controls.categories)
        step = _Profiles(scanner, targets).solve()
    return replace(dataset, steps=(*dataset.steps, step))


class _Profiles:
    """The sample's combinations of the categorical controls, and the search for their factors."""

    def __init__(self, scanner: Scanner, targets: Targets) -> None:
        self._targets, self._scanner = targets, scanner
        self._title, self._step = scanner.weights.title, len(scanner.dataset.steps) + 1
        rows = scanner.rows()
        self._keys = targets.controls.read(rows, self._step)
        self._numeric = targets.controls.aliases(self._step)
        keys = {}
        for column, alias in zip(targets.controls.categories, self._keys, strict=True):
            label = rows.reader.label(column)
            keys[column] = KeyAliases(alias, rows.add("label", label) if label else alias)
        aliases = list(dict.fromkeys(alias for key in keys.values() for alias in key.both))
        sampled = scanner.weights.has_any(rows)
        self._profiles = rows.session.fetch(
            "weighting/profiles",
            steps=rows.steps,
            sampled=sampled,
            ranked=self._keys,
            keys=aliases,
            numeric=self._numeric,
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
        everyone = self._unadjusted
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

        is_linear = link == Link() and bool(self._numeric)

        def moments(point: Floats, weights: Ints, with_slopes: bool) -> Moments:
            return self._moments(point, weights, with_slopes and not is_linear).of(self._is_kept)

        every = np.arange(len(start))
        if is_linear:
            # The slopes are constant, so passes over the rows only correct the last digits.
            along = partial(equations.linear_moments, plain)
            start, _, _ = solve(equations, along, plain, start, along(start, every, True))
            at_start = replace(moments(start, every, False), slopes=plain.slopes)
        elif not start.any() and link.of(np.zeros(1)) == link.slope_at(np.ones(1)) == 1:
            at_start = plain
        else:
            at_start = moments(start, every, True)
        point, short, reached = solve(equations, moments, plain, start, at_start)
        if not short.max() <= ACCEPTED:
            self._refuse(np.where(short <= ACCEPTED, 0, short))
        cells = equations.members.shape[1]
        size = self._targets.margins[0].size if first else reached
        return Calibration(
            number=self._step,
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

    def _state_equations(self) -> KnownTotals:
        count, margins = self._profiles.num_rows, self._margins
        blocks = [sparse.csr_array((np.ones(count), (np.arange(count), m.codes))) for m in margins]
        totals = np.array(list(self._targets.totals.values()))
        each = np.ones((len(self._scanner.weights.all), 1))
        if not margins:
            return KnownTotals(sparse.csr_array((count, 0)), 0, each * totals, 0 * totals)
        # Margins agree to nine digits, and must to all. Numeric controls are about their means.
        size = self._targets.margins[0].size
        counts = [margin.counts * (size / margin.counts.sum()) for margin in margins]
        wanted = np.concatenate([*counts, np.zeros(len(self._numeric))])
        levels = np.concatenate([np.zeros(len(wanted) - len(totals)), totals])
        return KnownTotals(
            sparse.hstack(blocks, format="csr"), len(counts[0]), each * wanted, levels
        )

    @cached_property
    def _unadjusted(self) -> Moments:
        """The moments of the weights as they are."""
        weights = self._scanner.weights
        if self._numeric:
            return self._from_rows(np.arange(len(weights.all)), lambda *_: (1, 1), True)
        sums = floats(self._profiles["total"])[None]
        if weights.replicates:
            rows, classes = self._classified_rows()
            found = replicate_totals(self._scanner, rows, classes, [weights.replicated.weight])
            sums = np.vstack([sums, *found])
        return Moments(sums[:, :, None], sums[:, :, None, None])

    def _moments(self, point: Floats, weights: Ints, with_slopes: bool) -> Moments:
        """The totals that trial multipliers give under some of the weights, and their slopes."""
        link, controls, members = (
            self._targets.link,
            self._targets.controls,
            self._equations.members,
        )
        offsets, slopes = point[:, : members.shape[1]] @ members.T, point[:, members.shape[1] :]
        if not self._numeric:
            g, sums = link.of(offsets[weights, :, None]), self._unadjusted.totals[weights]
            return Moments(sums * g, (sums * link.slope_at(g))[:, :, :, None])

        def factors(chosen: Ints, profile: Operand) -> tuple[Operand, Operand]:
            if chosen[0]:
                t = controls.replicated(self._step, profile, offsets[chosen], slopes[chosen])
            else:
                t = Expression(controls.predictor(self._step, "trial_offset", slopes[0]))
            g = Intermediate(
                Expression(link.factor("{t}"), t=Intermediate(t, EVERY_ROW, "t")), EVERY_ROW, "g"
            )
            slope = link.derivative("{g}")
            return g, g if slope == "{g}" else Expression(slope, g=g)

        return self._from_rows(weights, factors, with_slopes, offsets[0])

    def _from_rows(
        self,
        weights: Ints,
        factors: Callable[[Ints, Operand], tuple[Operand, Operand]],
        with_slopes: bool,
        offsets: Floats | None = None,
    ) -> Moments:
        """One pass: the moments under some weights, of which number 0 is the full sample's.

        Args:
            factors: Gives g and g′ for the full sample or for some replicates.
            offsets: The full sample's, which reach the rows as `trial_offset`.
        """
        rows, classes = self._classified_rows(offsets)
        x = [1, *self._targets.controls.values(self._step)]
        pairs = np.triu_indices(len(x) * with_slopes)
        products = [product(x[a], x[b]) for a, b in zip(*pairs, strict=True)]
        terms = []
        for chosen in filter(len, (weights[weights == 0], weights[weights > 0])):
            replicates = tuple((chosen[chosen > 0] - 1).tolist())
            w = self._scanner.weights.replicated.weight if replicates else Weight()
            of_totals, of_slopes = (product(w, g) for g in factors(chosen, classes.number))
            terms += [Term(value, EVERY_ROW, of_totals, replicates=replicates) for value in x]
            terms += [Term(xx, EVERY_ROW, of_slopes, replicates=replicates) for xx in products]
        sums = product_sums(self._scanner, rows, [(classes, term) for term in terms])
        each = len(x) + len(products)
        parts = (np.atleast_3d(sums[start : start + each]) for start in range(0, len(sums), each))
        found = np.concatenate([part.T for part in parts])
        slopes = np.zeros((len(weights), classes.count, *[len(x) * with_slopes] * 2))
        slopes[:, :, pairs[0], pairs[1]] = slopes[:, :, pairs[1], pairs[0]] = found[:, :, len(x) :]
        return Moments(found[:, :, : len(x)], slopes)

    def _classified_rows(self, offsets: Floats | None = None) -> tuple[Rows, Classes]:
        rows = self._scanner.rows()
        keys = self._targets.controls.read(rows, self._step)
        further = {} if offsets is None else {"trial_offset": offsets}
        return rows, add_class_numbers(rows, keys, self._profiles.select(self._keys), further)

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
                f"a factor of {factors[weight, cell]:.4g} there, on average. Widen "
                + argument("bounds")
                + "."
            )
        return before

    def _refuse(self, short: Floats) -> NoReturn:
        weight = int(np.flatnonzero(short.any(axis=1))[0])
        places = [place for margin in self._margins for place in margin.places]
        places += [column.name for column in self._targets.totals]
        order = np.argsort(-short[weight])[: np.count_nonzero(short[weight])]
        misses = [f"{places[total]} (by {100 * short[weight, total]:.3g}%)" for total in order]
        link = self._targets.link
        remedy = (
            "Check"
            if link.low is None and link.high is None
            else ("Widen " + argument("bounds") + ", or check")
        )
        raise DesignError(
            f"The adjustment does not converge. {self._title(weight)} leaves these totals out "
            f"of reach: {listing(misses, None, '; ')}. "
            + remedy
            + " that the totals fit together, and merge thin cells."
        )


@dataclass(frozen=True)
class SampledCells:
    """A margin's cells that are in the sample."""

    codes: Ints
    """Each profile's cell."""
    counts: Floats
    places: list[str]


def match(margin: Margin, profiles: pa.Table, keys: Mapping[Column, KeyAliases]) -> SampledCells:
    """Refuse a sampled cell with no total, and a total with no sample."""
    ranks = [ints(profiles[f"rank_{keys[column].value}"]) for column in margin.columns]
    first, codes = distinct(ranks, profiles.num_rows)
    sampled = [tuple(int(rank[row]) for rank in ranks) for row in first]
    given = [
        _ranks_of([cell[n] for cell in margin.cells], profiles, keys[column], ranks[n])
        for n, column in enumerate(margin.columns)
    ]
    known: dict[tuple[int, ...], int] = {}
    in_sample = set(sampled)
    unsampled = []
    for number, cell in enumerate(margin.cells):
        found = tuple(column[number] for column in given)
        if found not in in_sample:
            unsampled += [margin.place(cell)] * (margin.counts[number] > 0)
        elif known.setdefault(found, number) != number:
            raise DesignError(f"The totals have {margin.place(cell)} twice, under two spellings.")
    if lacking := [row for row, cell in zip(first, sampled, strict=True) if cell not in known]:
        values = (python_values(profiles[keys[c].shown].take(lacking)) for c in margin.columns)
        places = [margin.place(cell) for cell in zip(*values, strict=True)]
        raise DesignError(
            f"{counted(len(places), 'sampled cell has', 'sampled cells have')} no total: "
            f"{listing(places, None, '; ')}. Give each one, or merge cells with an expression."
            + (f" Not in the sample: {listing(unsampled, None, '; ')}." if unsampled else "")
        )
    if unsampled:
        raise DesignError(
            f"{counted(len(unsampled), 'cell has', 'cells have')} a total but no sampled row with "
            f"a weight: {listing(unsampled, None, '; ')}. Merge each with a neighbour."
        )
    numbers = [known[cell] for cell in sampled]
    places = [margin.place(margin.cells[number]) for number in numbers]
    if emptied := [place for place, n in zip(places, numbers, strict=True) if not margin.counts[n]]:
        warn(
            f"{counted(len(emptied), 'cell has', 'cells have')} sampled rows but a total of 0: "
            f"{listing(emptied, None, '; ')}. Their rows get the weight 0, and leave n. If "
            "they are in the population, merge each cell with a neighbour."
        )
    return SampledCells(codes, np.array(margin.counts)[numbers], places)


def _ranks_of(given: list[Any], profiles: pa.Table, key: KeyAliases, ranks: Ints) -> list[int]:
    """The rank of each given category, named by its label or its value, or -1."""
    _, first = np.unique(ranks, return_index=True)
    labels, values = (profiles[alias].take(first) for alias in (key.shown, key.value))
    return labelled_positions(given, labels, values)
