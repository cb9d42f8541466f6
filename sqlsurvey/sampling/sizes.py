"""Work out the sample size of each stratum from the arguments `n` and `rate`."""

from collections import Counter
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import pyarrow.compute as pc

from sqlsurvey.basics.arrays import Floats, floats
from sqlsurvey.basics.matching import positions, python_values
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.data.opening import resolve
from sqlsurvey.data.rows.keyed import keyed_numbers
from sqlsurvey.engines.base import Engine
from sqlsurvey.errors import QueryError, argument, counted, listing, warn
from sqlsurvey.sampling.frame import Frame
from sqlsurvey.sampling.stage import Selection

MAX_DRAWS = 100_000_000


def sample_sizes(frame: Frame, request: Selection, engine: Engine) -> Floats:
    """The number of units to draw from each stratum of the frame.

    For Bernoulli and Poisson sampling these are expected sizes, and need not be whole numbers.
    """
    units, scheme = floats(frame.table["units"]), request.method.scheme
    if request.rate is not None:
        n = request.rate * units
        return n if scheme == "independent" else np.maximum(np.floor(n + 0.5 + 1e-9), 1)
    one = isinstance(request.n, Number)
    given = [request.n] if one else _by_stratum(frame, request, engine)
    if bad := [
        repr(n)
        for n in given
        if not (is_number(n) and n > 0 and (scheme == "independent" or n % 1 == 0))
    ]:
        kind = "numbers above 0" if scheme == "independent" else "whole numbers from 1 up"
        raise QueryError(
            argument("n")
            + f" takes {kind}, unlike {listing(bad)}. For a share, use "
            + argument("rate")
            + "."
        )
    n = np.broadcast_to(np.array(given, float), units.shape)
    if scheme == "replaced":
        if n.sum() > MAX_DRAWS:
            raise QueryError(
                argument("n") + f" adds up to {n.sum():,.0f} draws, and {MAX_DRAWS:,} is the most."
            )
        return n.copy()
    small = np.flatnonzero(n > units).tolist()
    if small and not frame.keys:
        warn(
            f"The frame has {counted(int(units[0]), 'unit')}, fewer than "
            + argument("n")
            + ", so all are taken."
        )
    elif small:
        warn(
            f"{counted(len(small), 'stratum has', 'strata have')} fewer units than "
            + argument("n")
            + ", so all are "
            f"taken: {frame.places(small)}."
        )
    return np.minimum(n, units)


def _by_stratum(frame: Frame, request: Selection, engine: Engine) -> list[Any]:
    """Look up each stratum's size in `n`, which is a dict or a table."""
    table = request.n
    if not request.strata:
        raise QueryError(
            "Without "
            + argument("strata")
            + ", "
            + argument("n")
            + " takes one number. A table or dict as "
            + argument("n")
            + " needs "
            + argument("strata")
            + "."
        )
    if isinstance(table, list | tuple) and any(isinstance(n, Number) for n in table):
        raise QueryError("A list as n doesn't say which stratum gets which. Give a dict or table.")
    if not isinstance(table, Mapping):
        relation = resolve(table, engine)
        frame.inputs += relation.paths
        table = keyed_numbers(frame.session, relation, request.strata, "n", MAX_DRAWS, QueryError)
    keys = [key if isinstance(key, tuple) else (key,) for key in table]
    names = ", ".join(column.name for column in request.strata)
    if any(len(key) != len(request.strata) for key in keys):
        raise QueryError(
            "Every key of " + argument("n") + f" needs one value for each of the strata: {names}."
        )
    ours, theirs = [], []
    for number, column in enumerate(request.strata):
        held = pc.dictionary_encode(frame.table[frame.aliases[column]].combine_chunks())
        ours.append(held.indices.to_pylist())
        theirs.append(positions([key[number] for key in keys], python_values(held.dictionary)))
    strata, listed = list(zip(*ours, strict=True)), list(zip(*theirs, strict=True))
    sizes, present = dict(zip(listed, table.values(), strict=True)), set(strata)
    counts = Counter(listed)
    if twice := [n for n, stratum in enumerate(strata) if counts[stratum] > 1]:
        raise QueryError(argument("n") + f" has {frame.places(twice)} twice, under two spellings.")
    if lacking := [number for number, stratum in enumerate(strata) if stratum not in sizes]:
        raise QueryError(
            argument("n") + f" has no size for {counted(len(lacking), 'stratum', 'strata')}: "
            f"{frame.places(lacking)}."
        )
    # A later stage sees only the strata that occur inside the units already drawn.
    absent = [
        repr(key)
        for key, place in zip(table, listed, strict=True)
        if place not in present and table[key]
    ]
    if absent and request.number == 1:
        raise QueryError(
            argument("n") + f" has sizes for strata that the frame lacks: {listing(absent)}."
        )
    return [sizes[stratum] for stratum in strata]
