"""The estimators, row by row and as plainly as possible. Nothing here comes from sqlsurvey.

A table maps column names to lists, with None for a missing value. A design is a dict of
`Design`'s arguments, whose stages are dicts and whose `joint` is a list of pairs, each a dict.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import stdtr, stdtrit

SIZES = ("population", "rate", "probability")


def listed(names):
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def logit_limits(p, se, n, t, confidence):
    """At 0 and 1 they are the shares under which n trials would so turn out with chance α/2."""
    p = round(p) if abs(p - round(p)) < 1e-13 else p
    if np.isnan(t + se) or not 0 <= p <= 1:
        return np.nan, np.nan
    edge = ((1 - confidence) / 2) ** (1 / n)
    if p in (0, 1):
        return (edge, 1) if p else (0, 1 - edge)
    ends = np.log(p / (1 - p)) + np.array([-1, 1]) * t * se / (p * (1 - p))
    return (1 + np.tanh(ends / 2)) / 2


@dataclass
class Stratum:
    units: list  # Each unit's row numbers.
    probability: np.ndarray  # Each unit's; 0 with replacement.
    form: str
    joint: np.ndarray | None
    inside: list  # Each unit's strata at the next stage.

    @property
    def rows(self):
        return np.concatenate(self.units)

    @property
    def uncertain(self):
        """Each unit that might not have been drawn, with its probability."""
        return [(unit, p) for unit, p in zip(self.units, self.probability, strict=True) if p < 1]

    @property
    def lone(self):
        measurable = self.form in ("horvitz-thompson", "poisson")
        return len(self.uncertain) == 1 and not measurable

    def variance(self, z):
        totals = np.array([z[unit].sum() for unit in self.units])
        p, n = self.probability, len(totals)
        if self.form == "poisson":
            return ((1 - p) * totals**2).sum()
        if self.form == "horvitz-thompson":
            return totals @ (1 - np.outer(p, p) / self.joint) @ totals
        if self.form == "yates-grundy":
            return sum(
                (p[i] * p[j] / self.joint[i, j] - 1) * (totals[i] - totals[j]) ** 2
                for i, j in combinations(range(n), 2)
            )
        totals, p, n = totals[p < 1], p[p < 1], (p < 1).sum()
        return 0.0 if n < 2 else n / (n - 1) * ((1 - p) * (totals - totals.mean()) ** 2).sum()

    def distance(self, z, center, inside):
        """A lone unit's part under the rule "center", whose square adds to the variance."""
        [(unit, p)] = self.uncertain
        return np.sqrt(1 - p) * (z[unit].sum() - center) * inside[unit].any()

    def later_variance(self, z):
        return sum(
            p * (stratum.variance(z) + stratum.later_variance(z))
            for p, strata in zip(self.probability, self.inside, strict=True)
            for stratum in strata
        )

    def probabilities(self, into):
        for unit, p, strata in zip(self.units, self.probability, self.inside, strict=True):
            into[unit] *= p
            for stratum in strata:
                stratum.probabilities(into)


class Oracle:
    def __init__(self, table, design):
        self.table, self.singleton = table, design.get("singleton", "zero")
        self.size = len(next(iter(table.values())))
        stages = design["stages"]
        weight = self.numbers(design.get("weight", 1))
        ids = [name for s in stages for key in ("strata", "cluster") for name in listed(s.get(key))]
        self.kept = ~np.isnan(weight) & [None not in self.key(ids, r) for r in range(self.size)]
        self.strata = self.split(np.flatnonzero(self.kept), stages)
        if "weight" not in design:
            for stratum in self.strata:
                stratum.probabilities(weight)
            weight = 1 / weight
        self.weight = np.where(self.kept, weight, 0)
        self.final = self.weight  # After any adjustment.
        has_sizes = any(size in stage for stage in stages for size in SIZES)
        self.scaled = not has_sizes and self.weight[self.weight > 0].mean() < 2

    def numbers(self, name):
        return np.array(self.table[name] if isinstance(name, str) else [name] * self.size, float)

    def key(self, names, row):
        return tuple(self.table[name][row] for name in listed(names))

    def groups(self, rows, names):
        found = defaultdict(list)
        for row in rows:
            found[self.key(names, row)].append(row)
        return found

    def split(self, rows, stages):
        if not stages:
            return []
        stage, strata = stages[0], []
        sizes = {size: self.numbers(stage[size]) for size in SIZES if size in stage}
        for members in self.groups(rows, stage.get("strata")).values():
            clusters = self.groups(members, stage.get("cluster"))
            units = list(clusters.values()) if "cluster" in stage else [[r] for r in members]
            leads = [unit[0] for unit in units]
            if "population" in sizes:
                p = len(units) / sizes["population"][leads]
            else:
                p = sizes.get("rate", sizes.get("probability", np.zeros(self.size)))[leads]
            form = stage.get("variance", "yates-grundy" if "joint" in stage else "equal")
            joint = self.joint(stage, leads, p) if "joint" in stage else None
            inside = [self.split(unit, stages[1:]) for unit in units]
            strata.append(Stratum(units, p, form, joint, inside))
        return strata

    def joint(self, stage, leads, p):
        place = {self.key(stage["cluster"], row)[0]: i for i, row in enumerate(leads)}
        stratum, joint = self.key(stage.get("strata"), leads[0]), np.diag(p)
        for pair in stage["joint"]:
            a, b = place.get(pair["cluster_a"]), place.get(pair["cluster_b"])
            here = tuple(pair[name] for name in listed(stage.get("strata"))) == stratum
            if here and a is not None and b is not None and a != b:
                joint[a, b] = joint[b, a] = pair["probability"]
        return joint

    def variance(self, z, inside):
        """The variance of the total of z, or NaN where the design gives none."""
        strata = self.strata
        if self.singleton in ("center", "average"):
            strata = [stratum for stratum in strata if inside[stratum.rows].any()]
        lone = [stratum for stratum in strata if stratum.lone]
        has_remedy = self.singleton == "zero" or (self.singleton == "center" and len(lone) > 1)
        if len(lone) == len(strata) and not has_remedy:
            return np.nan
        first = sum(stratum.variance(z) for stratum in strata)
        if self.singleton == "center":
            center = z.sum() / sum(len(stratum.units) for stratum in strata)
            first += sum(stratum.distance(z, center, inside) ** 2 for stratum in lone)
        if self.singleton == "average":
            first *= len(strata) / (len(strata) - len(lone))
        return first + sum(stratum.later_variance(z) for stratum in strata)

    def deciding_stage(self, inside):
        """The strata of the first stage at which a unit with some of these rows was not certain."""
        strata = self.strata
        while strata and not any(inside[unit].any() for s in strata for unit, _ in s.uncertain):
            strata = [later for stratum in strata for unit in stratum.inside for later in unit]
        return strata

    def is_census(self, inside):
        return not self.deciding_stage(inside)

    def shows_error(self, inside, is_total=False):
        """False if these rows lie in one uncertain unit, or only in lone ones."""
        strata = self.deciding_stage(inside)
        held = [
            (stratum.lone, p < 1, bool(later))
            for stratum in strata
            for unit, p, later in zip(
                stratum.units, stratum.probability, stratum.inside, strict=True
            )
            if inside[unit].any()
        ]
        if len(held) == 1 and not is_total:
            return False
        if not held or (strata is self.strata and self.singleton != "zero"):
            return True
        return any(not lone if uncertain else later for lone, uncertain, later in held)

    def spread(self, u, inside, recompute):
        """An estimate's variance, from its scores or from `recompute(weights)`."""
        return self.variance(self.weight * u, inside)

    def degrees(self, df, inside):
        if not isinstance(df, str):
            return df
        weighted = self.weight > 0
        for_strata = weighted if df == "design" else inside
        for_units = inside if df == "domain" else weighted
        return sum(
            sum(for_units[unit].any() for unit in stratum.units) - 1
            for stratum in self.strata
            if for_strata[stratum.rows].any()
        )

    def srs_variance(self, u, rows, fpc):
        w, u = self.final[rows], u[rows]
        n, population = len(w), w.sum()
        factor = 1 - n / population if fpc else 1
        if n < 2 or factor <= 0:
            return np.nan
        return factor * population / (n - 1) * (w * (u - w @ u / population) ** 2).sum()

    def row(self, statistic, y, x, valid, member, options):
        """One estimate. A variance below `noise` is what rounding leaves of a true zero."""
        inside = valid & member
        w, y, x = (np.where(inside, values, 0) for values in (self.final, y, x))
        row = {"statistic": statistic, "n": inside.sum(), "weighted_n": w.sum()}
        if statistic in ("count", "total"):
            estimate, u, size = w @ y, y, abs(y)
        elif w @ x == 0:
            return row | dict.fromkeys(["estimate", "se", "ci_low", "ci_high", "deff"])
        else:
            estimate = w @ y / (w @ x)
            u, size = (y - estimate * x) / (w @ x), (abs(y) + abs(estimate * x)) / abs(w @ x)
        if not inside.any():
            return row | {"estimate": 0, "deff": None}

        def recompute(weights):
            if statistic in ("count", "total"):
                return weights @ y
            return weights @ y / (weights @ x) if weights @ x else np.nan

        noise = 1e-14 * (abs(w) @ size) ** 2
        shows = self.shows_error(inside, statistic in ("count", "total"))
        variance = self.spread(u, inside, recompute) if shows else np.nan
        variance = 0.0 if abs(variance) <= noise else variance if variance > 0 else np.nan
        se, df = np.sqrt(variance), self.degrees(options.get("df", "design"), inside)
        confidence = options.get("confidence", 0.95)
        t = stdtrit(df, (1 + confidence) / 2) if df else np.nan
        low, high = estimate - t * se, estimate + t * se
        if options.get("is_share"):
            low, high = logit_limits(estimate, se, inside.sum(), t, confidence)
            if se == 0 and self.is_census(inside):
                low = high = estimate
        base = valid if options.get("deff", "sample") == "sample" else inside
        srs = self.srs_variance(u, base, options.get("deff_fpc", not self.scaled))
        deff = variance / srs if srs > noise and statistic != "count" else np.nan
        row |= {"estimate": estimate, "se": se, "cv": se / estimate if estimate else np.nan}
        row |= {"ci_low": low, "ci_high": high, "moe": t * se, "df": df}
        row |= {"deff": deff, "deft": np.sqrt(deff)}
        if "test_value" in options:
            t = (estimate - options["test_value"]) / se if se else np.nan
            row |= {"t": t, "p": 2 * stdtr(df, -abs(t)) if df else np.nan}
        return {name: None if value != value else value for name, value in row.items()}

    def estimate(self, method, variables=None, denominators=None, **options):
        """The rows that the `Survey` method of this name should give, in order."""
        variables, denominators = listed(variables) or [1], listed(denominators) or [1]
        by = listed(options.get("by"))
        chosen = np.flatnonzero(self.kept & (self.numbers(options.get("where", 1)) == 1))
        domains = self.groups(chosen, by) if by else {(): chosen}
        rows = []
        for key in sorted(domains, key=lambda key: [(value is None, value) for value in key]):
            member = np.isin(np.arange(self.size), domains[key])
            for y, x in ((y, x) for y in variables for x in denominators):
                needed = variables + denominators if options.get("listwise") else [y, x]
                valid = (self.weight > 0) & ~np.isnan(sum(map(self.numbers, needed)))
                is_share = method == "mean" and any(isinstance(v, bool) for v in self.table[y])
                own = options | {"is_share": is_share}
                for statistic in ["mean", "total"] if method == "describe" else [method]:
                    row = self.row(statistic, self.numbers(y), self.numbers(x), valid, member, own)
                    rows.append(dict(zip(by, key, strict=True)) | row)
        return rows
