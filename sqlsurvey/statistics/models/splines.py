"""Harrell's restricted cubic splines, written out as a formula's own factors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from sqlsurvey.data.rows.columns import Column
from sqlsurvey.engines.templates import number
from sqlsurvey.statistics.models.formula import Factor, Formula, ModelTerm, identity

_OUTER_SHARE = {3: 0.1, 4: 0.05, 5: 0.05, 6: 0.05, 7: 0.025}


def knot_shares(count: int) -> list[float]:
    """The shares of the population below each of so many knots."""
    outer = _OUTER_SHARE[count]
    return [round(share, 12) for share in np.linspace(outer, 1 - outer, count).tolist()]


def basis(x: Column, sql: str, knots: Sequence[float]) -> list[Factor]:
    """x itself, and then x', x'' and so on, which are straight lines beyond the outer knots."""

    def cube(knot: float) -> str:
        return f"pow(greatest(CAST({sql} AS DOUBLE) - ({number(knot)}), 0), 3)"

    *inner, before, last = knots
    columns = [x]
    for knot in inner:
        up, down = (
            number((last - knot) / (last - before)),
            number((before - knot) / (last - before)),
        )
        sum_ = f"{cube(knot)} - {up} * {cube(before)} + {down} * {cube(last)}"
        text = f"({sum_}) / {number((last - knots[0]) ** 2)}"
        columns.append(Column(text, x.name + "'" * len(columns)))
    return [Factor(column, spline_of=x) for column in columns]


def with_bases(formula: Formula, bases: Mapping[Factor, Sequence[Factor]]) -> Formula:
    """A formula in which each `rcs()` has given way to its basis."""
    own = {identity(factor): factor for factors in bases.values() for factor in factors}
    terms: dict[frozenset[Factor], ModelTerm] = {}
    for term in formula.terms:
        for factors in product(*(bases.get(f, [own.get(identity(f), f)]) for f in term)):
            terms.setdefault(frozenset(factors), tuple(dict.fromkeys(factors)))
    return replace(formula, terms=tuple(terms.values()))


def spline_key(factor: Factor) -> str:
    """`identity`, but the same for all the columns of a spline, and for its `rcs()`."""
    return identity(Factor(factor.spline_of) if factor.spline_of else factor)


def is_nonlinear(factor: Factor) -> bool:
    return factor.spline_of not in (None, factor.column)
