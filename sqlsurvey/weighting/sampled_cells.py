"""Match a margin's cells with those of the sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, distinct, floats, ints
from sqlsurvey.basics.matching import labelled_positions, python_values
from sqlsurvey.core.groups import KeyAliases
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.errors import DesignError, argument, counted, listing, warn
from sqlsurvey.weighting.targets import Margin


@dataclass(frozen=True)
class SampledCells:
    """A margin's cells that are in the sample."""

    codes: Ints
    """Each profile's cell."""
    counts: Floats
    places: list[str]
    has_gap: bool
    """True if a last cell, which has no place and an infinite count, holds the missing values."""

    @property
    def shares(self) -> Floats:
        known = self.counts[: len(self.places)]
        return np.asarray(known / known.sum())


def match(
    margin: Margin, profiles: pa.Table, keys: Mapping[Column, KeyAliases], keeps_missing: bool
) -> SampledCells:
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
    is_null = [floats(profiles[keys[c].value].is_null())[first] > 0 for c in margin.columns]
    has_total = np.array([cell in known for cell in sampled])
    in_gap = np.any([np.zeros(len(first), bool), *is_null], axis=0) & ~has_total
    if lacking := list(first[~has_total & ~(in_gap & keeps_missing)]):
        values = (python_values(profiles[keys[c].shown].take(lacking)) for c in margin.columns)
        places = [margin.place(cell) for cell in zip(*values, strict=True)]
        raise DesignError(
            f"{counted(len(places), 'sampled cell has', 'sampled cells have')} no total: "
            f"{listing(places, None, '; ')}. Give each one, or merge cells with an expression."
            + (f" Not in the sample: {listing(unsampled, None, '; ')}." if unsampled else "")
            + (
                " For shares, " + argument("missing", "keep") + " allows gaps."
                if in_gap.any() and not keeps_missing
                else ""
            )
        )
    if unsampled:
        raise DesignError(
            f"{counted(len(unsampled), 'cell has', 'cells have')} a total but no sampled row with "
            f"a weight: {listing(unsampled, None, '; ')}. Merge each with a neighbour."
        )
    numbers = [known[cell] for cell in sampled if cell in known]
    places = [margin.place(margin.cells[number]) for number in numbers]
    if emptied := [place for place, n in zip(places, numbers, strict=True) if not margin.counts[n]]:
        warn(
            f"{counted(len(emptied), 'cell has', 'cells have')} sampled rows but a total of 0: "
            f"{listing(emptied, None, '; ')}. Their rows get the weight 0, and leave n. If "
            "they are in the population, merge each cell with a neighbour."
        )
    counts, has_gap = np.array(margin.counts)[numbers], bool(in_gap.any())
    codes = np.where(in_gap, len(numbers), np.cumsum(has_total) - 1)[codes]
    return SampledCells(codes, np.append(counts, [np.inf] * has_gap), places, has_gap)


def _ranks_of(given: list[Any], profiles: pa.Table, key: KeyAliases, ranks: Ints) -> list[int]:
    """The rank of each given category, named by its label or its value, or -1."""
    _, first = np.unique(ranks, return_index=True)
    labels, values = (profiles[alias].take(first) for alias in (key.shown, key.value))
    return labelled_positions(given, labels, values)
