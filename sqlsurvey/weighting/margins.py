"""Match the sample's categories with the cells that have known totals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, distinct, ints
from sqlsurvey.basics.matching import labelled_positions, python_values
from sqlsurvey.core.groups import KeyAliases
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.errors import DesignError, counted, listing, warn
from sqlsurvey.weighting.targets import Margin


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
