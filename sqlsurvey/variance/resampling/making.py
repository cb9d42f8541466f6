"""Check that a method suits a design, and make its replicates."""

from dataclasses import replace
from itertools import takewhile
from numbers import Integral
from typing import Any, Literal, get_args

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.basics.matching import spelling
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.unit_factors import UnitFactors
from sqlsurvey.design.values import Replicates
from sqlsurvey.errors import DesignError, argument, require_choice
from sqlsurvey.variance.resampling import jackknife
from sqlsurvey.variance.resampling.balanced import half_samples
from sqlsurvey.variance.resampling.bootstrap import bootstrap
from sqlsurvey.variance.resampling.units import Units, as_with_replacement, read_units

Method = Literal["jkn", "jk1", "jk2", "brr", "fay", "bootstrap"]
MOST_REPLICATES = 2_000
MOST_FACTORS = 100_000_000
"""Units times replicates. They are held in memory, at 8 bytes each."""
_QUICKLY_READ = 1_000_000
"""Up to so many units are read before their replicates are counted. Certain ones need none."""


def make_replicates(dataset: Dataset, method: Method, count: Any, rho: Any, seed: Any) -> Dataset:
    count = _check_arguments(method, count, rho, seed)
    _check_design(dataset)
    with dataset.engine.session() as session:
        scanner = Scanner(session, dataset)
        design = scanner.design
        counts = design.stages
        if method != "bootstrap":
            # A later stage matters only within units that were certain to be drawn.
            counts = counts[: 1 + len([*takewhile(lambda strata: strata.certain, counts[:-1])])]
        if count or counts[0].units > _QUICKLY_READ:
            most = count or _replicate_count(method, counts[0].units, counts[0].count)
            _require_few(method, most, counts[-1 if count else 0].units)
        _require_few(method, 2, counts[-1].units)
        stages, ids, order = read_units(scanner, [strata.stage for strata in counts])
    first = stages[0]
    if method != "bootstrap" and (len(design.stages) > 1 or first.stage.is_unequal):
        first = as_with_replacement(stages)
    if method == "jk1":
        first = _unstratified(first)
    if not count:
        varying = first.stratum[jackknife.dropped_units(first)]
        needed = _replicate_count(method, len(varying), len(np.unique(varying)))
        _require_few(method, needed, len(first.stratum))
    _check_singletons(dataset.design.singleton, first)

    coefficients: Floats | None = None
    if method == "bootstrap":
        factors = bootstrap(stages, count, int(seed))
    elif method in ("brr", "fay"):
        factors = half_samples(first, method, rho or 0)
    else:
        make = jackknife.paired if method == "jk2" else jackknife.stratified
        factors, coefficients = make(first)
    # The bootstrap of a census has no sampling variance, but carries that of nonresponse.
    is_idle = (factors == 1).all() and (not count or any(s.is_uncertain.any() for s in stages))
    if len(factors) < 2 or is_idle or design.stages[0].df <= 0:
        raise DesignError(
            f"The design has too few units that were not certain to be drawn for {method!r}. "
            "Check "
            + argument("strata")
            + ", "
            + argument("cluster")
            + " and "
            + argument("population")
            + "."
        )
    scale = 1 if coefficients is not None else 1 / (len(factors) * (1 - (rho or 0)) ** 2)
    replicates = Replicates(
        [f"replicate {n + 1}" for n in range(len(factors))],
        method,
        rho=rho,
        scale=scale,
        coefficients=coefficients,
        df=design.stages[0].df,
    )
    given = {"rho": rho, "seed": seed}
    said = [f"{name} {spelling(value)}" for name, value in given.items() if value is not None]
    description = ", ".join([f"{len(factors):,} {method} replicates made from the design", *said])
    units = tuple(strata.units for strata in design.stages)
    resampled = first.of_last
    corrected = [(resampled, first.probability[resampled])] * len(design.stages)
    if method == "bootstrap":
        resampled = stages[-1].of_last
        through = np.cumprod([one.probability[one.of_last] for one in stages], axis=0)
        corrected = [(one.of_last, p) for one, p in zip(stages, through, strict=True)]
    seed = None if seed is None else int(seed)
    made = UnitFactors(
        replicates,
        description,
        ids,
        factors,
        resampled,
        corrected,
        seed,
        order,
        units,
        design.weight,
    )
    return replace(dataset, generated_replicates=made)


def _check_arguments(method: Method, count: Any, rho: Any, seed: Any) -> Any:
    """Gives the number of a bootstrap's replicates, and otherwise None."""
    require_choice("method", method, get_args(Method), DesignError)
    Replicates(["a", "b"], method, rho=rho, coefficients=1)  # Refuses a wrong rho.
    if method != "bootstrap":
        if count is not None or seed is not None:
            raise DesignError(
                argument("count")
                + " and "
                + argument("seed")
                + f" are for 'bootstrap'. {method!r} draws nothing."
            )
        return None
    if not _is_whole(seed):
        raise DesignError(
            "'bootstrap' needs a whole number as "
            + argument("seed")
            + ", like "
            + argument("seed", 1)
            + f", so that it can be repeated, not {seed!r}."
        )
    if count is not None and not (_is_whole(count) and 2 <= count <= MOST_REPLICATES):
        raise DesignError(
            argument("count")
            + f" takes a whole number from 2 to {MOST_REPLICATES:,}, not {count!r}."
        )
    return int(count or 500)


def _is_whole(number: object) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool)


def _check_design(dataset: Dataset) -> None:
    if dataset.replicates:
        raise DesignError("This survey has replicates already.")
    if dataset.steps:
        raise DesignError(
            f"This survey is already {dataset.steps[0].description}, and replicates must go "
            "through every adjustment. Reorder the steps, so that make_replicates comes first."
        )
    if any(stage.variance == "poisson" for stage in dataset.design.stages):
        raise DesignError(
            "Replicates keep each stratum's number of units, which varies under Poisson sampling. "
            "Estimate from the design itself."
        )


def _replicate_count(method: Method, units: int, strata: int) -> int:
    """How many a jackknife makes. BRR may make a few more than this says."""
    return {"jkn": units, "jk1": units, "jk2": strata}.get(method, strata + 1)


def _require_few(method: Method, replicates: int, units: int) -> None:
    if replicates > MOST_REPLICATES:
        raise DesignError(
            f"{method!r} would make about {replicates:,} replicates, and {MOST_REPLICATES:,} is "
            "the most. Use 'bootstrap', whose count you choose."
        )
    if replicates * units > MOST_FACTORS:
        raise DesignError(
            f"{replicates:,} replicates of {units:,} units are more than {MOST_FACTORS:,} factors. "
            "Lower count, leave the last stage out of the design, or group the rows into clusters."
        )


def _unstratified(units: Units) -> Units:
    rates = units.probability
    if not np.allclose(rates, rates[0], rtol=1e-9, atol=0):
        strata = units.stratum[[rates.argmin(), rates.argmax()]]
        raise DesignError(
            f"'jk1' takes one sampling rate, but these strata differ: {units.name(strata)}. "
            "Use 'jkn'."
        )
    return replace(units, stratum=0 * units.stratum)


def _check_singletons(rule: str, units: Units) -> None:
    """Refuse "center" and "average", since a singleton adds no variance to replicates."""
    alone = np.flatnonzero(np.bincount(units.stratum, units.is_uncertain) == 1)
    if len(alone) and rule in ("center", "average"):
        raise DesignError(
            "Replicates can't follow "
            + argument("singleton", rule)
            + f" for the strata that have one unit: {units.name(alone)}. Merge each with another."
        )
