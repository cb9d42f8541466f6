"""The tables' estimators, row by row. Nothing here comes from sqlsurvey.

An estimate is a plain function of the rows' weights. Its scores are its numerical derivatives in
those weights, and a replicate's estimate is the same function of other weights.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from oracle import Oracle, listed, logit_limits
from scipy import stats


@dataclass
class Estimate:
    function: Callable
    inside: np.ndarray  # The rows that it is taken over.
    labels: dict = field(default_factory=dict)
    parts: tuple = ()  # The estimates that it is computed from.
    cells: tuple = ()  # Or those that it averages, if it is standardised.


def divide(top, bottom):
    return top / bottom if abs(bottom) > 1e-11 else np.nan


def mean_over(rows, y):
    y = np.where(rows, y, 0)
    return lambda w: divide(w @ y, w @ rows)


def quantile_over(rows, y, q, w):
    whole = w[rows].sum()
    for value in np.unique(y[rows & (w != 0)]) if whole > 0 and 0 <= q <= 1 + 1e-12 else []:
        if w[rows & (y <= value)].sum() >= min(q, 1) * whole * (1 - 1e-12):
            return value
    return np.nan


def interpolated_over(rows, y, q, w):
    """The quantile on the lines between neighbouring values, and how much each row counts in q."""
    upper = quantile_over(rows, y, q, w)
    lower = y[rows & (w != 0) & (y < upper)].max(initial=-np.inf)
    if np.isinf(lower):
        return upper, 1.0 * (y <= upper)
    fraction = (q * w[rows].sum() - w[rows & (y <= lower)].sum()) / w[rows & (y == upper)].sum()
    return lower + fraction * (upper - lower), (y <= lower) + fraction * (y == upper)


def limits(interval, p, se, n, df, confidence):
    tail = (1 - confidence) / 2
    t = stats.t.isf(tail, df)
    if interval == "wald" or np.isnan(t + se):
        return p - t * se, p + t * se
    if interval == "logit":
        return logit_limits(p, se, n, t, confidence)
    p = round(p) if abs(p - round(p)) < 1e-13 else p
    if not 0 <= p <= 1:
        return np.nan, np.nan
    size = n if p in (0, 1) else p * (1 - p) / se**2 if se else np.inf
    if interval == "wilson":  # The shares s for which (p − s)² = t²·s(1 − s)/size.
        a, b = 1 + t**2 / size, 2 * p + t**2 / size
        return (b + np.array([-1, 1]) * np.sqrt(max(b**2 - 4 * a * p**2, 0))) / (2 * a)
    m = min(n, size * (stats.t.isf(tail, n - 1) / t) ** 2) if n > 1 and 0 < p < 1 else n
    low = stats.beta.ppf(tail, m * p, m - m * p + 1) if p > 0 else 0
    return low, stats.beta.isf(tail, m * p + 1, m - m * p) if p < 1 else 1


class TableOracle:
    """`replicates` are bootstrap weights' names, and `totals` are numeric columns' known totals."""

    def __init__(self, table, design, replicates=(), totals=None):
        self.plain = plain = Oracle(table, design)
        self.table, self.numbers, self.totals = table, plain.numbers, totals
        self.sampled = plain.weight > 0
        self.x = np.array([self.numbers(name) for name in totals or ()]).T
        self.weight = self.adjusted(plain.weight)
        self.replicates = [self.adjusted(self.numbers(name) * self.sampled) for name in replicates]

    def adjusted(self, w):
        if not self.totals:
            return w
        lacking = np.array(list(self.totals.values())) - w @ self.x
        return w * (1 + self.x @ np.linalg.solve(self.x.T * w @ self.x, lacking))

    def scores(self, function):
        """By the complex step, which loses no digits to a subtraction."""
        return np.imag([function(self.weight + 1e-30j * row) for row in np.eye(len(self.weight))])

    def variance(self, function, inside):
        value = function(self.weight)
        if np.isnan(value) or not inside.any():
            return np.nan
        if self.replicates:
            squares = sum((function(w) - value) ** 2 for w in self.replicates)
            variance, size = squares / (len(self.replicates) - 1), abs(value)
        else:
            u, w = self.scores(function) * 1e30, self.plain.weight
            size = abs(value) + abs(self.weight) @ abs(u)
            if self.totals:
                u = u - self.x @ np.linalg.solve(self.x.T * w @ self.x, self.x.T * w @ u)
                inside = np.ones(len(w), bool)
            variance = self.plain.variance(self.weight * u, inside)
        return 0.0 if abs(variance) < 1e-15 * size**2 + 1e-26 else variance

    def lacks_error(self, estimate):
        """True if the design can't show its error, or that of something that it is made of."""
        made_of = (*estimate.parts, *estimate.cells)
        return not self.plain.shows_error(estimate.inside) or any(
            self.lacks_error(one) or not self.variance(one.function, one.inside) >= 0
            for one in made_of
        )

    def is_lucky(self, estimate):
        """True if its se is 0, though another sample could have given another value."""
        is_flat = self.variance(estimate.function, estimate.inside) == 0
        return is_flat and not self.plain.is_census(estimate.inside)

    def covariance(self, a, b):
        """From the variances of a sum and a difference."""
        if self.depends_on_domain and (a.inside != b.inside).any():
            return self.covariance_across_domains(a, b)
        plus = self.variance(lambda w: a.function(w) + b.function(w), a.inside | b.inside)
        minus = self.variance(lambda w: a.function(w) - b.function(w), a.inside | b.inside)
        return (plus - minus) / 4

    @property
    def depends_on_domain(self):
        """Whether the rule for lone units counts only the strata that an estimate reaches."""
        return self.plain.singleton != "zero" and not (self.replicates or self.totals)

    def covariance_across_domains(self, a, b):
        """Each estimate keeps the centre, or the scale, that its own variance has."""
        plain = self.plain
        za, zb = (self.weight * self.scores(each.function) * 1e30 for each in (a, b))
        first = sum(s.variance(za + zb) - s.variance(za - zb) for s in plain.strata) / 4
        later = sum(s.later_variance(za + zb) - s.later_variance(za - zb) for s in plain.strata) / 4
        lone, deviations = [s for s in plain.strata if s.lone], []
        for z, inside in ((za, a.inside), (zb, b.inside)):
            reached = [s for s in plain.strata if inside[s.rows].any()]
            if plain.singleton == "average":
                first *= np.sqrt(divide(len(reached), sum(not s.lone for s in reached)))
            center = divide(z.sum(), sum(len(s.units) for s in reached))
            deviations.append([s.distance(z, center, inside) for s in lone])
        if plain.singleton == "center":
            first += np.dot(*deviations)
        return first + later

    def row(self, estimate, interval="wald", confidence=0.95, df="design", variance=None, **_):
        value, inside = estimate.function(self.weight), estimate.inside
        if variance is None:
            variance = self.variance(estimate.function, inside)
        se = np.sqrt(variance) if variance >= 0 and not self.lacks_error(estimate) else np.nan
        if self.replicates and df == "design":
            df = len(self.replicates) - 1
        df = self.plain.degrees(df, inside)
        low, high = limits(interval, value, se, inside.sum(), df, confidence)
        if interval == "logit" and se == 0 and self.plain.is_census(inside):
            low = high = value
        if any(map(self.is_lucky, estimate.parts)):
            low = high = np.nan
        row = {"estimate": value, "se": se, "ci_low": low, "ci_high": high, "df": df}
        row |= {"n": inside.sum(), "weighted_n": self.weight @ inside}
        return estimate.labels | row

    def domains(self, by=None, where=1, **_):
        chosen = np.flatnonzero(self.plain.kept & (self.numbers(where) == 1))
        found = self.plain.groups(chosen, by) if by else {(): chosen}
        for key in sorted(found, key=lambda key: [(value is None, value) for value in key]):
            member = np.isin(np.arange(len(self.weight)), found[key])
            yield dict(zip(listed(by), key, strict=True)), member

    def valid(self, names):
        known = [[value is not None for value in self.table[name]] for name in names]
        return self.sampled & np.all(known, axis=0)

    def having(self, name, level):
        return np.array([value == level for value in self.table[name]])

    def levels(self, name, where=1, **_):
        [(_, member)] = self.domains(where=where)
        if any(isinstance(value, bool) for value in self.table[name]):
            return [False, True]
        return sorted({self.table[name][row] for row in np.flatnonzero(member)} - {None})

    def each(self, names, **options):
        for keys, member in self.domains(**options):
            for name in names:
                valid = self.valid(names if options.get("listwise") else [name])
                yield keys | {"variable": name}, name, member & valid

    def rates(self, method, names, standardize=None, **options):
        """The estimates of `mean` or `proportion`."""
        for labels, name, inside in self.each(names, **options):
            cells = [(1, inside)]
            if standardize:
                column, counts = standardize
                inside = inside & self.valid([column])
                whole = sum(counts.values())
                cells = [(n / whole, inside & self.having(column, a)) for a, n in counts.items()]
            for level in self.levels(name, **options) if method == "proportion" else [None]:
                y = self.numbers(name) if level is None else self.having(name, level)
                own = {"level": str(level).lower(), "n_level": y[inside].sum()}
                means = [(share, mean_over(rows, y)) for share, rows in cells]
                yield Estimate(
                    lambda w, means=means: sum(share * mean(w) for share, mean in means),
                    inside,
                    labels | ({} if level is None else own),
                    cells=[Estimate(mean_over(r, y), r) for _, r in cells if standardize],
                )

    def quantiles(self, names, shares, interval="woodruff", **options):
        """The rows of `quantile`."""
        for labels, name, inside in self.each(names, **options):
            y = self.numbers(name)
            for q in shares:
                yield labels | {"q": q} | self.quantile(inside, y, q, interval, options)

    def quantile(self, inside, y, q, interval, options):
        smooth = options.get("interpolate")

        def at(share, w=self.weight):
            if smooth:
                return interpolated_over(inside, y, share, w)[0]
            return quantile_over(inside, y, share, w)

        def share_of(counted):
            return self.row(Estimate(mean_over(inside, counted), inside), **options)

        if np.isnan(value := at(q)):
            return {"estimate": None, "se": None, "ci_low": None, "ci_high": None}
        row = share_of(interpolated_over(inside, y, q, self.weight)[1] if smooth else y <= value)
        below, center, s = share_of(y < value), row["estimate"], row["se"]
        t = stats.t.isf((1 - options.get("confidence", 0.95)) / 2, row["df"])
        is_heaped = center - below["estimate"] > 2 * t * s and not self.plain.is_census(inside)
        is_heaped &= not smooth
        if interval == "replicate":
            estimate = Estimate(lambda w: at(q, w), inside)
            return self.row(estimate, variance=np.nan if is_heaped else None, **options)
        if smooth:
            low, high = at(q - t * s), at(q + t * s)
        elif center - q > s / 2:
            low, high = at(q - t * np.maximum(s, below["se"])), at(q + t * s)
        else:
            low, high = at(center - t * s), at(center + t * s)
        is_flat = low == high and not self.plain.is_census(inside)
        se = np.nan if is_heaped or is_flat else (high - low) / 2 / t
        return row | {"estimate": value, "ci_low": low, "ci_high": high, "se": se}

    def independence(self, a, b, where=1):
        """The test's figures, or None if there is none."""
        [(_, member)] = self.domains(where=where)
        inside = member & self.valid([a, b])
        ours, theirs = (sorted({self.table[n][r] for r in np.flatnonzero(inside)}) for n in (a, b))
        if min(len(ours), len(theirs)) < 2:
            return None
        cells = [
            Estimate(mean_over(inside, self.having(a, i) & self.having(b, j)), inside)
            for i in ours
            for j in theirs
        ]
        p = np.array([cell.function(self.weight) for cell in cells])
        v = np.array([[self.covariance(one, other) for one in cells] for other in cells])
        df = self.row(cells[0])["df"]
        if np.isnan(v).any() or p.min() < 0 or not df or self.lacks_error(cells[0]):
            return None
        rows, columns = np.eye(len(ours)), np.eye(len(theirs))
        main = np.hstack(
            [np.kron(rows, np.ones((len(theirs), 1))), np.tile(columns, (len(ours), 1))]
        )
        c = np.kron(rows[:, 1:], columns[:, 1:])
        c = c - main @ np.linalg.lstsq(main, c)[0]
        inverse = np.diag([1 / share if share else 0 for share in p])
        delta = np.linalg.pinv(c.T @ inverse @ c, 1e-12) @ c.T @ inverse @ v @ inverse @ c
        if np.trace(delta) < 1e-13:
            return None
        table = p.reshape(len(ours), -1)
        expected = np.outer(table.sum(axis=1), table.sum(axis=0))
        statistic = ((table - expected) ** 2 / expected).sum() / np.trace(delta)
        df1 = np.trace(delta) ** 2 / np.trace(delta @ delta)
        p = stats.f.sf(statistic, df1, df1 * df)
        return {"statistic": statistic, "df1": df1, "df2": df1 * df, "p": p}
