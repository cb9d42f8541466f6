"""The jackknife: each replicate drops one first-stage unit.

Each function gives factors, as replicates by units, and each replicate's coefficient.
"""

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.errors import DesignError
from sqlsurvey.variance.resampling.units import Units


def dropped_units(units: Units) -> Ints:
    """The units that add variance: those that were not certain, and are not alone."""
    return np.flatnonzero(units.is_uncertain & (units.sizes[units.stratum] > 1))


def stratified(units: Units) -> tuple[Floats, Floats]:
    """The unit gets 0, and the rest of its stratum n / (n − 1)."""
    dropped = dropped_units(units)
    n = units.sizes[units.stratum[dropped]]
    factors = np.where(units.stratum[dropped, None] == units.stratum, (n / (n - 1))[:, None], 1)
    factors[np.arange(len(dropped)), dropped] = 0
    return factors, (1 - units.probability[dropped]) * (n - 1) / n


def pairs(units: Units, method: str) -> Ints:
    """The first unit of each stratum that adds variance, all of which must have two."""
    strata = np.unique(units.stratum[dropped_units(units)])
    if len(larger := strata[units.sizes[strata] > 2]):
        raise DesignError(
            f"{method!r} takes strata of two units, but these have more: {units.name(larger)}. "
            "Merge their units into two, or use 'jkn' or 'bootstrap'."
        )
    return np.searchsorted(units.stratum, strata)


def paired(units: Units) -> tuple[Floats, Floats]:
    """In one stratum, the unit with the greater id doubles and the other gets 0."""
    firsts = pairs(units, "jk2")
    factors, each = np.ones((len(firsts), len(units.stratum))), np.arange(len(firsts))
    factors[each, firsts], factors[each, firsts + 1] = 0, 2
    return factors, 1 - units.probability[firsts]
