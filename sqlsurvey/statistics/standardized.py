"""Direct standardisation: the estimate that each domain would have with a standard make-up."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Ints, quotient
from sqlsurvey.basics.matching import labelled_positions, python_values, shown
from sqlsurvey.basics.notes import Note
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.groups import Grouping, Groups, Key, require_few
from sqlsurvey.core.passes import together
from sqlsurvey.core.safeguards import SUM_ROUNDING
from sqlsurvey.core.scores import Matrix
from sqlsurvey.core.statistic import Plan, Statistic
from sqlsurvey.core.terms import Operand
from sqlsurvey.data.rows.columns import Column, one_column
from sqlsurvey.errors import QueryError, argument, counted, listing


def standardized(plan: Plan, given: object) -> Plan:
    """A plan with each of its statistics standardised, if a standard is given."""
    if given is None:
        return plan
    standard = Standard.read(given)
    statistics = [standard.applied_to(crude) for crude in plan.statistics]
    return replace(plan, statistics=statistics, remarks=(standard.remark,))


@dataclass(frozen=True, eq=False)
class Standard:
    """A column, and the standard population's share at each of its levels."""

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
                argument("standardize")
                + " takes a column and a dict of its levels' shares or counts, like "
                + argument("standardize", ("age", {"young": 0.6, "old": 0.4}))
                + f", not {given!r}."
            )
        whole = math.fsum(shares.values())
        return cls(one_column("standardize", given[0]), {k: v / whole for k, v in shares.items()})

    @property
    def remark(self) -> str:
        return f"Standardised by {self.column.name}"

    def applied_to(self, crude: Statistic) -> "Standardized":
        valid = crude.valid.also(self.column)
        return Standardized(crude.label, valid, replace(crude, valid=valid), self)

    def places(self, groups: Groups) -> Ints:
        """Each group's place among the standard's levels, or -1."""
        given, levels = list(self.shares), groups.levels(self.column)
        places = np.full(len(levels.values) + 1, -1)
        for place, level in enumerate(labelled_positions(given, levels.labels, levels.values)):
            if level >= 0 and places[level] >= 0:
                raise QueryError(
                    argument("standardize") + f" has {given[place]!r} twice, under two spellings."
                )
            places[level] = place if level >= 0 else -1
        return places[levels.codes]


@dataclass(frozen=True)
class _StandardCells:
    """A class for every domain and every level of the standard."""

    domains: Grouping
    standard: Standard
    whole_sample: bool = False

    @property
    def keys(self) -> tuple[Key, ...]:
        return (*self.domains.keys, self.standard.column)

    def classify(self, groups: Groups) -> tuple[Ints, int]:
        domains, count = self.domains.classify(groups)
        levels, places = len(self.standard.shares), self.standard.places(groups)
        require_few(count * levels, (self.standard.column,))
        return np.where((domains < 0) | (places < 0), -1, domains * levels + places), count * levels


@dataclass(frozen=True, eq=False)
class Standardized(Statistic):
    """Another statistic, taken in each cell of a domain and averaged with the standard's shares."""

    crude: Statistic
    standard: Standard

    @property
    def name(self) -> str:
        return self.crude.name

    @property
    def indicator(self) -> Operand | None:
        return self.crude.indicator

    @property
    def categories(self) -> tuple[Column, ...]:
        return (*self.crude.categories, self.standard.column)

    async def fit(self, sample: DomainSample) -> Fit:
        in_cells = sample.within(_StandardCells(sample.domains, self.standard))
        cells, count = await together([self.crude.fit(in_cells), self._count_domains(sample)])
        # A cell with no cases is usual, but one whose error is unknown leaves the average's so.
        unknown = (await in_cells.as_part(cells))[0].estimates.unscored.get(Note.PART_WITHOUT_SE)
        if unknown is not None:
            cells = replace(
                cells, estimates=cells.estimates.marked({Note.LONE_STANDARD_LEVEL: unknown})
            )
        shares = np.array(list(self.standard.shares.values()))

        # Each cell has the same estimates, such as a proportion's levels, next to one another.
        each = len(cells) // max(count * len(shares), 1)
        domain, level = np.divmod(cells.domain_numbers, len(shares))
        taken = np.flatnonzero(shares[level])
        rows, shape = domain[taken] * each + taken % max(each, 1), (count * each, len(cells))
        members = Matrix((np.ones(len(rows)), (rows, taken)), shape)
        estimates = cells.estimates.combined(Matrix((shares[level[taken]], (rows, taken)), shape))
        # The shares add up to 1 only nearly, but a share of 1 has limits of its own.
        is_one = np.abs(estimates.values - 1) < SUM_ROUNDING
        estimates = replace(estimates, values=np.where(is_one, 1, estimates.values))

        columns = {}
        if "level" in cells.columns:
            firsts, counts = np.unique(rows, return_index=True)[1], cells.columns["n_level"]
            columns["level"] = cells.columns["level"].take(taken[firsts])
            columns["n_level"] = pa.array((members @ np.asarray(counts)).astype(np.int64))
        size = cells.size.combined(members)
        notes = {Note.EMPTY_STANDARD_LEVEL: np.isnan(estimates.values) & (size.n > 0)}
        p = cells.estimates.values
        row_variance = size.n * (
            members @ (shares[level] ** 2 * quotient(p * (1 - p), cells.size.n))
        )
        domains = np.repeat(np.arange(count), each)
        return Fit(
            estimates, size, domains, columns, notes, row_variance=row_variance, whole=cells.whole
        )

    async def _count_domains(self, sample: DomainSample) -> Any:
        """Count the domains, and refuse a level of the data that the standard lacks."""
        totals = await sample.totals(without_scores=[self.valid.one], split_by=self.categories)
        column, groups = self.standard.column, totals.groups
        levels = groups.levels(column)
        has_rows = (levels.codes >= 0) & (totals.scan.counts(self.valid) > 0)
        if (lacking := has_rows & (self.standard.places(groups) < 0)).any():
            found = python_values(levels.labels.take(np.unique(levels.codes[lacking])))
            raise QueryError(
                argument("standardize")
                + f" has no share for {counted(len(found), 'level')} of {column.name}: "
                f"{listing([shown(value) for value in found])}. Give each one, or leave those "
                "rows out with " + argument("where") + "."
            )
        return len(totals.sum(self.valid.one))
