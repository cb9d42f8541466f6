"""Adjust a dataset's weights to known totals."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NoReturn

import numpy as np
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints, floats, quotient
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.groups import KeyAliases
from sqlsurvey.core.products import product_sums
from sqlsurvey.core.replicates import check_scale
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.scores import Matrix
from sqlsurvey.core.streamed_products import Classes
from sqlsurvey.core.terms import EVERY_ROW, Expression, Intermediate, Operand, Term, Weight, product
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.errors import DataError, DesignError, argument, counted, listing
from sqlsurvey.weighting.calibration import Calibration, Goal
from sqlsurvey.weighting.classes import add_class_numbers, replicate_totals
from sqlsurvey.weighting.controls import Controls, Link, is_free
from sqlsurvey.weighting.households import HouseholdMeans, require_households
from sqlsurvey.weighting.newton import ACCEPTED, KnownTotals, Moments, solve
from sqlsurvey.weighting.sampled_cells import SampledCells, match
from sqlsurvey.weighting.targets import Margin, Targets


def calibrate(dataset: Dataset, targets: Targets) -> Dataset:
    """The same rows, with an adjustment that meets the totals."""
    dataset.refuse_subpopulation("A weighting step")
    with dataset.engine.session() as session:
        if targets.are_shares:
            targets = targets.scaled(Scanner(session, dataset).check())
        controls = targets.controls
        keys = (*controls.categories, *targets.household)
        profiles = _Profiles(
            Scanner(session, dataset, (), controls.columns, keys), targets, controls
        )
        step = (profiles.by_household() if targets.household else profiles).solve()
    return replace(dataset, steps=(*dataset.steps, step))


class _Profiles:
    """The sample's combinations of the categorical controls, and the search for their factors."""

    def __init__(self, scanner: Scanner, targets: Targets, controls: Controls) -> None:
        self._targets, self._scanner, self._controls = targets, scanner, controls
        self.description = targets.description
        self._title, self._step = scanner.weights.title, len(scanner.dataset.steps) + 1
        rows = scanner.rows()
        self._keys = controls.read(rows, self._step, "weight")
        self._numeric = controls.aliases(self._step)
        keys = {}
        for column, alias in zip(controls.categories, self._keys, strict=True):
            label = rows.reader.label(column)
            keys[column] = KeyAliases(alias, rows.add("label", label) if label else alias)
        aliases = list(dict.fromkeys(alias for key in keys.values() for alias in key.both))
        sampled = scanner.weights.has_any(rows)
        bounds, ends = targets.bounds, controls.bounding_weights(self._step, "weight")
        self._profiles = rows.session.fetch(
            "weighting/profiles",
            steps=rows.steps,
            sampled=sampled,
            ranked=self._keys,
            keys=aliases,
            numeric=self._numeric,
            conflict=bounds.conflict(targets.link, *ends) if bounds else None,
        )
        self._check_profiles()
        keep = targets.keeps_missing
        self._margins = [match(margin, self._profiles, keys, keep) for margin in targets.margins]
        if self._margins and self._margins[0].has_gap:  # The first margin must count every row.
            self._margins.insert(0, match(_population(targets), self._profiles, keys, False))
        self._is_kept = np.ones(self._profiles.num_rows, bool)
        """False for the profiles that a total of 0 takes out of the sample."""
        for margin in self._margins:
            self._is_kept &= margin.counts[margin.codes] > 0
        self._cells, self._combining = _cells_and_controls(self._margins, self._profiles.num_rows)
        self._equations = self._state_equations()
        self._goals = self._state_goals()

    def by_household(self) -> "_Profiles":
        """The same totals, to be met by the households' means of the controls."""
        targets, equations, unadjusted = self._targets, self._equations, self._unadjusted
        counts = np.concatenate([[], *(margin.counts for margin in self._margins)])
        require_households(self._scanner, targets.household, counts)
        self._check_attainable(unadjusted, unadjusted.totals[:, :, 0].sum(axis=1))
        population = [_population(targets)] if targets.margins else []
        places = [place for margin in self._margins for place in margin.places if place]
        names = [*places, *(column.name for column in targets.totals)]
        wanted = (equations.wanted[0] + equations.levels * bool(population)).tolist()
        totals = {
            Column(str(n), name): x for n, (name, x) in enumerate(zip(names, wanted, strict=True))
        }
        of_means = replace(targets, margins=population, totals=totals)
        own = self._controls, self._profiles.select(self._keys), equations.members.toarray()
        means = HouseholdMeans((), of_means.controls.centers, targets.household, *own)
        found = _Profiles(self._scanner, of_means, means)
        found.description = targets.description
        # The mean of a control of a margin with a gap is no count or share to be shown.
        own_goals = (goal for goal in self._goals if goal.name)
        is_gapped = [m.has_gap for m in self._margins for _ in m.places] + [False] * len(
            targets.totals
        )
        hidden = Goal("", np.nan)
        found._goals = [hidden] * len(population) + [
            hidden if gap else goal for goal, gap in zip(own_goals, is_gapped, strict=True)
        ]
        return found

    def solve(self) -> Calibration:
        link, start = self._targets.link, np.zeros(self._equations.wanted.shape)
        everyone = self._unadjusted
        sums, unadjusted = everyone.totals[:, :, 0].sum(axis=1), everyone.of(self._is_kept)
        if self._targets.are_shares:
            wanted = self._equations.wanted * (sums / sums[0])[:, None]
            self._equations = replace(self._equations, wanted=wanted)
        equations, before = self._equations, self._check_attainable(unadjusted, sums)
        if (first := equations.first) and link.method != "logit":
            # The first margin alone is met at once, which also settles the weights' scale.
            factors = quotient(equations.wanted[:, :first], before[:, :first], 1)
            linear = link.method == "linear"
            start[:, :first] = factors - 1 if linear else np.log(np.maximum(factors, 1e-30))

        bounds = self._targets.bounds
        is_linear = link == Link() and bool(self._numeric) and not bounds

        def moments(point: Floats, weights: Ints, with_slopes: bool) -> Moments:
            return self._moments(point, weights, with_slopes and not is_linear).of(self._is_kept)

        every = np.arange(len(start))
        if is_linear:
            # The slopes are constant, so passes over the rows only correct the last digits.
            along = partial(equations.linear_moments, unadjusted)
            start, _, _ = solve(equations, along, unadjusted, start, along(start, every, True))
            at_start = replace(moments(start, every, False), slopes=unadjusted.slopes)
        elif not (bounds or start.any()) and link.of(np.zeros(1)) == link.slope_at(np.ones(1)) == 1:
            at_start = unadjusted
        else:
            at_start = moments(start, every, True)
        point, short, reached = solve(equations, moments, unadjusted, start, at_start)
        if not short.max() <= ACCEPTED:
            self._refuse(np.where(short <= ACCEPTED, 0, short))
        cells = equations.members.shape[1]
        size = self._targets.margins[0].size if first else reached
        slopes = moments(point, every[:1], True).slopes if bounds else unadjusted.slopes
        system = equations.system(slopes[0])
        numeric = sparse.eye_array(len(self._numeric))
        combining = sparse.block_diag([self._combining, numeric], format="csr")
        return Calibration(
            number=self._step,
            description=self.description,
            paths=self._targets.paths,
            weight_sums=(sums[0], size),
            drops_rows=not self._is_kept.all(),
            keeps_size=self._targets.are_shares,
            relative_error=short.max(),
            known=self._controls,
            link=link,
            profiles=self._profiles.select(self._keys),
            margins=[margin.codes for margin in self._margins],
            offsets=np.where(
                self._is_kept[:, None], equations.members @ point[:, :cells].T, np.nan
            ),
            slopes=point[:, cells:],
            regress=lambda sums: combining.T @ system.solve(combining @ sums),
            bounds=bounds,
            goals=self._goals,
        )

    def _state_equations(self) -> KnownTotals:
        totals = np.array(list(self._targets.totals.values()))
        each, members = (
            np.ones((len(self._scanner.weights.all), 1)),
            self._cells @ self._combining.T,
        )
        if not (margins := self._margins):
            return KnownTotals(members, 0, each * totals, 0 * totals)
        # Margins agree to nine digits, and must to all. Numeric controls are about their means.
        size = self._targets.margins[0].size
        counts = [
            0 * m.shares if m.has_gap else m.counts * (size / m.counts.sum()) for m in margins
        ]
        wanted = np.concatenate([*counts, np.zeros(len(self._numeric))])
        levels = np.concatenate([np.zeros(len(wanted) - len(totals)), totals])
        return KnownTotals(members, len(counts[0]), each * wanted, levels)

    def _state_goals(self) -> list[Goal]:
        goals = []
        for number, margin in enumerate(self._margins):
            as_shares = margin.has_gap or (self._targets.are_shares and len(margin.counts) > 1)
            values = margin.shares if as_shares else margin.counts
            of = number if as_shares else None
            goals += [
                Goal(place, float(x), of) for place, x in zip(margin.places, values, strict=False)
            ]
            goals += [Goal("", np.nan)] * margin.has_gap
        return goals + [Goal(column.name, x) for column, x in self._targets.totals.items()]

    @cached_property
    def _unadjusted(self) -> Moments:
        """The moments of the weights before this step."""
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
            self._controls,
            self._equations.members,
        )
        offsets, slopes = point[:, : members.shape[1]] @ members.T, point[:, members.shape[1] :]
        bounds = self._targets.bounds
        if not (self._numeric or bounds):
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
            if not bounds:
                return g, g if slope == "{g}" else Expression(slope, g=g)
            before = self._scanner.weights.replicated if chosen[0] else None
            held = Intermediate(
                bounds.held_operand(g, controls, self._step, "weight", before), EVERY_ROW, "held"
            )
            text = f"CASE WHEN {is_free('{held}', '{g}')} THEN {slope} ELSE 0e0 END"
            return held, Expression(text, held=held, g=g)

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
        x = [1, *self._controls.values(self._step)]
        own = [1, *self._controls.own_values(self._step)]
        pairs = np.triu_indices(len(x) * with_slopes)
        products = [product(x[a], x[b]) for a, b in zip(*pairs, strict=True)]
        terms = []
        for chosen in filter(len, (weights[weights == 0], weights[weights > 0])):
            replicates = tuple((chosen[chosen > 0] - 1).tolist())
            w = self._scanner.weights.replicated.weight if replicates else Weight()
            of_totals, of_slopes = (product(w, g) for g in factors(chosen, classes.number))
            terms += [Term(value, EVERY_ROW, of_totals, replicates=replicates) for value in own]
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
        keys = self._controls.read(rows, self._step, "weight")
        further = {} if offsets is None else {"trial_offset": offsets}
        return rows, add_class_numbers(rows, keys, self._profiles.select(self._keys), further)

    def _check_profiles(self) -> None:
        least = floats(self._profiles["least"])
        if not floats(self._profiles["n_rows"]).any() or least.min() < 0:
            _ = self._scanner.design  # The design's checks name the fault in the weights.
        for alias, column in zip(self._numeric, self._targets.totals, strict=True):
            if missing := int(floats(self._profiles[f"missing_{alias}"]).sum()):
                raise DesignError(
                    f"{column.name} is missing on {counted(missing, 'sampled row')}, so its total "
                    "can't be met. Fill it in, as with coalesce."
                )
        if self._targets.bounds and (stuck := int(floats(self._profiles["conflicts"]).sum())):
            raise DesignError(
                f"No factor brings {counted(stuck, 'row')} within "
                + argument("weight_bounds")
                + ". Their weights are negative, too unequal in a household, or too far out for "
                + argument("bounds")
                + ". Widen the bounds, or trim first."
            )

    def _check_attainable(self, unadjusted: Moments, sums: Floats) -> Floats:
        """Refuse a total that no factors could meet, and give the totals before this step."""
        if not np.isfinite(unadjusted.slopes).all():
            _ = self._scanner.design
            names = [column.name for column in self._targets.totals] or ["a replicate weight"]
            raise DataError(f"Some rows have an infinite value of {' or '.join(names)}.")
        dataset = self._scanner.dataset
        if dataset.design.replicates and not dataset.steps:
            check_scale(dataset.design.replicates, sums)
        before, link = unadjusted.totals[:, :, 0] @ self._cells, self._targets.link
        places = [p for margin in self._margins for p in (*margin.places, *[""] * margin.has_gap)]
        is_positive = [x for m in self._margins for x in (*(m.shares > 0), *[False] * m.has_gap)]
        for weight, cell in np.argwhere((before == 0) & np.array(is_positive, bool))[:1]:
            raise DesignError(
                f"{self._title(weight)} gives {places[cell]} no weight, so its total is out of "
                "reach. Merge that cell with a neighbour."
            )
        # A margin with a gap has no known counts.
        before, places = self._equations.reached(unadjusted), list(filter(None, places))
        is_counted = [not margin.has_gap for margin in self._margins for _ in margin.places]
        wanted = np.where(is_counted, self._equations.wanted[:, : len(places)], np.nan)
        factors = quotient(wanted, before[:, : len(places)])
        if bounds := self._targets.bounds:
            most = bounds.high * (floats(self._profiles["n_rows"]) @ self._equations.members)
            for cell in np.flatnonzero(wanted[0] > most * (1 + 1e-12))[:1]:
                raise DesignError(
                    f"The total of {places[cell]} is out of reach: its rows would need a mean "
                    f"weight of {wanted[0, cell] / most[cell] * bounds.high:.4g}. Widen "
                    + argument("weight_bounds")
                    + "."
                )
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
        remedy: str = "Check"
        if self._targets.bounds or link.low is not None or link.high is not None:
            bounds = "weight_bounds" if self._targets.bounds else "bounds"
            remedy = "Widen " + argument(bounds) + ", or check"
        raise DesignError(
            f"The adjustment does not converge. {self._title(weight)} leaves these totals out "
            f"of reach: {listing(misses, None, '; ')}. "
            + remedy
            + " that the totals fit together, and merge thin cells."
        )


def _population(targets: Targets) -> Margin:
    return Margin((), [()], [targets.margins[0].size])


def _cells_and_controls(margins: list[SampledCells], count: int) -> tuple[Matrix, Matrix]:
    """Profiles by the margins' cells, and the controls as combinations of those cells.

    A control is its cell. In a margin with a gap, it is its cell less that cell's share of all the
    cells but the gap.
    """
    if not margins:
        return Matrix((count, 0)), Matrix((0, 0))
    cells = [Matrix((np.ones(count), (np.arange(count), one.codes))) for one in margins]
    controls = [
        np.column_stack([np.eye(len(one.places)) - one.shares[:, None], 0 * one.shares])
        if one.has_gap
        else sparse.eye_array(len(one.places))
        for one in margins
    ]
    return sparse.hstack(cells, format="csr"), Matrix(sparse.block_diag(controls))
