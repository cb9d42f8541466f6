"""Direct standardisation: the estimate that each domain would have with a standard make-up."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Ints
from sqlsurvey.basics.matching import labelled_positions, python_values, shown
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.errors import QueryError, counted, listing
from sqlsurvey.rows.columns import Column, one_column
from sqlsurvey.statistics.base import Evaluation, Statistic
from sqlsurvey.statistics.combination import combine
from sqlsurvey.statistics.shares import require_few
from sqlsurvey.statistics.totals import Fold, Totals


@dataclass(frozen=True)
class Standard:
    """A column, and the standard population's count or share at each of its levels."""

    column: Column
    shares: Mapping[Any, float]

    @classmethod
    def read(cls, given: object) -> "Standard":
        shares = given[1] if isinstance(given, list | tuple) and len(given) == 2 else None
        if not (
            isinstance(given, list | tuple)
            and isinstance(shares, Mapping)
            and all(is_number(share) and share >= 0 for share in shares.values())
            and any(shares.values())
        ):
            raise QueryError(
                "standardize takes a column and a dict of its levels' shares or counts, like "
                f"('age', {{'young': 0.6, 'old': 0.4}}), not {given!r}."
            )
        whole = math.fsum(shares.values())
        return cls(one_column("standardize", given[0]), {k: v / whole for k, v in shares.items()})


class Standardized(Statistic):
    """Another statistic, taken in each cell of a domain and averaged with the standard's shares."""

    def __init__(self, inner: Statistic, standard: Standard) -> None:
        self._inner, self._standard = inner, standard
        self.name, self.label, self.interval = inner.name, inner.label, inner.interval
        self.variables = inner.variables
        self.splits = tuple(dict.fromkeys([*inner.splits, standard.column]))

    def evaluate(self, totals: Totals) -> Evaluation:
        domains, shares = totals.domains, np.array(list(self._standard.shares.values()))
        require_few(size := domains.size * len(shares), self.splits)
        cell = self._cells(totals)[domains.groups]
        used = (cell >= 0) & (shares[cell] > 0)
        outputs = domains.outputs[used] * len(shares) + cell[used]
        fold = Fold(outputs, domains.groups[used], (size, domains.shape[1]))
        inner = self._inner.evaluate(replace(totals, domains=fold))

        # Each cell has the same outputs, such as a proportion's levels, next to one another.
        each = len(inner.n) // max(size, 1)
        taken = np.flatnonzero(shares[inner.domain % len(shares)])
        rows = inner.domain[taken] // len(shares) * each + taken % max(each, 1)
        shape = (domains.size * each, len(inner.n))
        matrix = sparse.csr_array((shares[inner.domain[taken] % len(shares)], (rows, taken)), shape)
        added = sparse.csr_array((np.ones(len(rows)), (rows, taken)), shape)
        values, gradient = combine([(inner, matrix)])
        if self.name == "proportion" or self.interval != "wald":
            values[np.abs(values - 1) < 1e-14] = 1  # The shares add up to 1 only nearly.
        n, columns = added @ inner.n, dict(inner.columns)
        if columns:
            columns["level"] = columns["level"].take(taken[np.unique(rows, return_index=True)[1]])
            columns["n_level"] = pa.array((added @ np.asarray(columns["n_level"])).astype(np.int64))
        empty = f"a level of {self._standard.column.name} has no valid rows here"
        return Evaluation(
            values,
            gradient,
            np.repeat(np.arange(domains.size), each),
            n,
            added @ inner.weighted_n,
            columns=columns,
            notes=((np.isnan(values[:, 0]) & (n > 0), empty),),
        )

    def _cells(self, totals: Totals) -> Ints:
        """Each group's place among the standard's levels, or -1."""
        column, given = self._standard.column, list(self._standard.shares)
        levels = totals.levels[column]
        places = np.full(len(levels.values) + 1, -1)
        for place, level in enumerate(labelled_positions(given, levels.labels, levels.values)):
            if level >= 0 and places[level] >= 0:
                raise QueryError(f"standardize has {given[place]!r} twice, under two spellings.")
            places[level] = place if level >= 0 else -1
        cells = places[levels.codes]
        lacking = (cells < 0) & (levels.codes >= 0) & (totals.counts[self.variables[0]] > 0)
        if lacking.any():
            found = python_values(levels.labels.take(np.unique(levels.codes[lacking])))
            raise QueryError(
                f"standardize has no share for {counted(len(found), 'level')} of {column.name}: "
                f"{listing([shown(value) for value in found])}. Give each one, or leave those rows "
                "out with where."
            )
        return cells
