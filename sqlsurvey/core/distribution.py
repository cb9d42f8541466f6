"""A variable's weighted distribution in each domain, kept in the engine and read exactly."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, floats, ints
from sqlsurvey.core.groups import Grouping, Groups, key_aliases, read_key
from sqlsurvey.core.parameters import KeyTable
from sqlsurvey.core.safeguards import SOLVING_ROUNDING
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.stages import ids_of
from sqlsurvey.core.term_sql import TermWriter
from sqlsurvey.core.terms import ValidRows
from sqlsurvey.errors import DataError
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.query import Rows


class Distribution:
    """A table of each domain's distinct values, with the weight up to each."""

    def __init__(
        self, scanner: Scanner, domains: Grouping, y: Column, valid: ValidRows, replicates: bool
    ) -> None:
        self._session = session = scanner.session
        self._name = y.name
        self._weights = scanner.weights.all if replicates else ["weight"]
        rows = scanner.rows()
        if replicates:
            scanner.weights.add_replicates(rows)
        self._keys = key_aliases(rows, domains.keys)
        self._advice = "Make them NULL" if domains.whole_sample else "Leave them out with where"
        shared = {"keys": self._keys, "weights": self._weights}
        self._table = _cumulate(
            scanner, rows, CumulativeSums(domains, y, valid), self._weights, False
        )
        self._domains = session.stage("distribution/domains", cumulative=self._table, **shared)
        self.domain_count = count = session.count(self._domains)
        self._group_ids = numbers = np.arange(count)
        """Each domain's `group_id`. The engine numbers them by value, not in a declared order."""
        keys = {key: read_key(rows, key) for key in domains.keys}
        if any(key.order for key in keys.values()):
            ranked = {key.value: key.both for key in keys.values()}
            table = session.fetch(
                "distribution/ranked", domains=self._domains, keys=self._keys, ranked=ranked
            )
            self._group_ids = np.argsort(domains.classify(Groups(table, keys))[0])
        scanner.key_tables[domains] = KeyTable(
            self._domains, self._keys, self._group_ids, numbers, count
        )

    def quantiles(self, shares: Floats) -> Floats:
        """The least value whose cumulative weight reaches each share, or NaN.

        Args:
            shares: Any number of rows, each with a share for every domain.

        Returns:
            An array of those rows by domains by weights: the full sample's, then any replicates.
        """
        given = {f"share_{n}": pa.array(row, mask=np.isnan(row)) for n, row in enumerate(shares)}
        wanted = [(share, weight) for share in given for weight in self._weights]
        table = self._session.fetch(
            "distribution/quantiles",
            cumulative=self._table,
            domains=self._domains,
            given=self._session.put("shares", pa.table(given | {"group_id": self._group_ids})),
            keys=self._keys,
            wanted=wanted,
            nearly=1 - SOLVING_ROUNDING,
        )
        if np.isinf(floats(table["largest"])).any():
            raise DataError(f"{self._name} is infinite on some rows. {self._advice}.")
        found = np.full((len(wanted), self.domain_count), np.nan)
        for row, (share, weight) in zip(found, wanted, strict=True):
            row[ints(table["group_id"])] = floats(table[f"{share}_of_{weight}"], np.nan)
        found = found[:, self._group_ids]
        return found.reshape(len(shares), len(self._weights), self.domain_count).transpose(0, 2, 1)

    def release(self) -> None:
        """Free the table of values."""
        self._session.drop(self._table)


@dataclass(frozen=True)
class CumulativeSums:
    """The sums over the rows of a domain whose y is at most a row's own, as a table to join."""

    domains: Grouping
    y: Column
    valid: ValidRows
    names = ("weight", "amount")

    def join(self, writer: TermWriter, scanner: Scanner, aliases: Mapping[str, str]) -> None:
        if self not in scanner.tables:
            rows = scanner.rows()
            scanner.tables[self] = _cumulate(scanner, rows, self, ["weight"], amounts=True)
        stored = key_aliases(scanner.rows(), self.domains.keys)
        keys = dict(zip(key_aliases(writer.rows, self.domains.keys), stored, strict=True))
        writer.rows.then(
            f"with_{aliases['weight']}",
            "distribution/joined",
            cumulative=scanner.tables[self],
            value=writer.sql(self.y),
            keys=keys,
            **aliases,
        )


def _cumulate(
    scanner: Scanner, rows: Rows, of: CumulativeSums, weights: list[str], amounts: bool
) -> str:
    keys = key_aliases(rows, of.domains.keys)
    writer = TermWriter(rows, scanner.weights, frozenset())
    value = writer.column(of.valid.term("y", of.y))
    writer.add_steps()
    return scanner.session.stage(
        "distribution/cumulative",
        steps=rows.steps,
        value=value,
        required=[scanner.weights.design, *ids_of(scanner.stages)],
        has_where=bool(rows.where) and not of.domains.whole_sample,
        keys=keys,
        weights=weights,
        amounts=amounts,
    )
