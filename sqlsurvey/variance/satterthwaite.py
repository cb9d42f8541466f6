"""Satterthwaite's degrees of freedom, which allow for few or uneven first-stage units.

Let p be the units' shares of a domain's weight, Q the first stage's quadratic form, A = I − p·1ᵀ
(I for a total), and D = diag(p²). They are tr(G)² / tr(G²), where G = Q·A·D·Aᵀ.

Aᵀ·Q·A has the entries Qᵢⱼ + rᵢ + rⱼ, with r = pᵀQp / 2 − Qp. So both traces are sums over units.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from sqlsurvey.basics.arrays import Floats, floats, quotient
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.scan import Request
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.scores import Scores
from sqlsurvey.core.terms import Operand, Weight, product
from sqlsurvey.variance.first_stage_units import blocks
from sqlsurvey.variance.pairwise import Pairwise
from sqlsurvey.variance.unit_scores import UnitScores

_POWERS = range(1, 6)


@dataclass(frozen=True)
class _Sums:
    """For each estimate, the sums over units that the traces are made of. d is p²."""

    d: Floats
    d_q: Floats
    """Σ dᵢ·Qᵢᵢ"""
    d_q_q: Floats
    """Σ dᵢ·dⱼ·Qᵢⱼ²"""
    d_r: Floats
    d_r_r: Floats
    d_r_qd: Floats
    """Σ dᵢ·rᵢ·(Qd)ᵢ"""

    def degrees(self, is_total: bool) -> Floats:
        trace, of_square = self.d_q, self.d_q_q
        if not is_total:
            trace = trace + 2 * self.d_r
            of_square = of_square + 4 * self.d_r_qd + 2 * self.d * self.d_r_r + 2 * self.d_r**2
        return np.where(trace > 1e-9 * self.d_q, quotient(trace**2, of_square), np.nan)


def satterthwaite(scanner: Scanner, fit: Fit, pairwise: Pairwise | None) -> Floats:
    """Each estimate's degrees of freedom, or NaN where the first stage gives it no variance."""
    strata, rows = scanner.design.stages[0], fit.size.rows
    inverse = quotient(1, fit.size.weighted_n, 0)
    # A cell of rows holds only their sum, so the powers of single rows are totalled in the scan.
    powers = [
        _power(rows, power).times(inverse**power)
        for power in (_POWERS if strata.stage.element_sampling else [1])
    ]
    terms = tuple(term for scores in powers for term in scores.terms)
    [scan] = scanner.scans([Request(without_scores=terms, keys=rows.keys, by_unit=True)])
    table = UnitScores(scanner.session, scan, powers)
    if table.is_empty:
        return np.full(len(fit), np.nan)
    if pairwise:
        shares = pairwise.units.totals(table)["z_hi_1"]
        parts = (shares[block].toarray() for block in blocks(*shares.shape))
        return np.concatenate([_pairwise(pairwise, p).degrees(fit.is_total) for p in parts])
    stage = strata.stage
    found = scanner.session.numbers(
        "variance/powers",
        steps={"unit_scores": table.step(stage, len(scanner.stages) == 1)},
        stage=stage,
        strata=strata.table,
        stratum_keys=[f"unit_scores.{key}" for key in stage.stratum_keys],
        powers=_POWERS,
    )
    numbers = {name: floats(found[name]) for name in found.column_names}
    return _by_stratum(numbers, len(fit), stage.is_poisson).degrees(fit.is_total)


def _power(rows: Scores, power: int) -> Scores:
    """The same rows, with a power of each one's weight in place of the weight."""
    if power == 1:
        return rows
    weights: list[Operand] = [Weight()] * (power - 1)
    value = reduce(product, weights)
    slopes = {replace(t, term=t.term.valid.term("power", value)): m for t, m in rows.slopes.items()}
    return Scores(rows.size, slopes)


def _by_stratum(numbers: dict[str, Floats], size: int, is_poisson: bool) -> _Sums:
    """The sums for a form that is Qᵢⱼ = aᵢ·[i = j] + eᵢ + eⱼ among a stratum's uncertain units.

    Each row of `numbers` is a class of units that share a and e.
    """
    estimate, stratum = (numbers[name].astype(np.int64) for name in ("estimate", "stratum"))
    s1, s2, s3, s4, s5 = (numbers[f"power_{power}"] for power in _POWERS)
    a, n = numbers["factor"] * numbers["multiplier"], np.maximum(numbers["n"], 1)
    shares_mean = (a > 0) & (not is_poisson)
    e = shares_mean * (numbers["factor"] * numbers["multipliers"] / (2 * n**2) - a / n)

    def of_stratum(values: Floats) -> Floats:
        return np.asarray(np.bincount(stratum, values * shares_mean)[stratum] * shares_mean)

    def of_estimate(values: Floats) -> Floats:
        return np.bincount(estimate, values, size).astype(float)

    # A unit has (Qp)ᵢ = a·p + from_p, (Qd)ᵢ = a·d + from_d, and r = level − a·p.
    from_p, from_d = (e * of_stratum(s) + of_stratum(e * s) for s in (s1, s2))
    level = of_estimate(a * s2 + from_p * s1)[estimate] / 2 - from_p
    among = 2 * e * s2 * (e * of_stratum(s2) + of_stratum(e * s2))
    return _Sums(
        d=of_estimate(s2),
        d_q=of_estimate((a + 2 * e) * s2),
        d_q_q=of_estimate(a * (a + 4 * e) * s4 + among),
        d_r=of_estimate(level * s2 - a * s3),
        d_r_r=of_estimate(level**2 * s2 - 2 * level * a * s3 + a**2 * s4),
        d_r_qd=of_estimate(a * (level * s4 - a * s5) + from_d * (level * s2 - a * s3)),
    )


def _pairwise(pairwise: Pairwise, p: Floats) -> _Sums:
    """The sums for any form, given the shares as estimates by units."""
    form, d = pairwise.form, p**2
    from_p = p @ form
    r = (from_p * p).sum(axis=1, keepdims=True) / 2 - from_p
    parts = d, d * form.diagonal(), d * (d @ form.power(2)), d * r, d * r**2, d * r * (d @ form)
    return _Sums(*(part.sum(axis=1) for part in parts))
