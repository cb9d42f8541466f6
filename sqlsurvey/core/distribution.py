"""A variable's weighted distribution in each domain, kept in the engine and read exactly."""

from collections.abc import Mapping, Sequence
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
from sqlsurvey.core.terms import Term
from sqlsurvey.errors import DataError


class Distribution:
    """A table of each domain's distinct values, with the weight up to each."""

    def __init__(
        self, scanner: Scanner, domains: Grouping, y: Term, replicates: bool, rate: float = 1
    ) -> None:
        """`rate` is the share of the rows to take at random, where a rough answer will do."""
        self._session = session = scanner.session
        self._name = y.name
        self._weights = scanner.weights.all if replicates else ["weight"]
        self._table = _cumulate(scanner, domains, y, self._weights, rate=rate)
        rows = scanner.rows()
        self._keys = key_aliases(rows, domains.keys)
        self._advice = "Make them NULL" if domains.whole_sample else "Leave them out with where"
        self._domains = session.stage(
            "distribution/domains", cumulative=self._table, keys=self._keys, weights=self._weights
        )
        keys = {key: read_key(rows, key) for key in domains.keys}
        ranked = {key.value: key.both for key in keys.values()}
        found = session.fetch(
            "distribution/ranked", domains=self._domains, keys=self._keys, ranked=ranked
        )
        self.domain_count = count = found.num_rows
        self._group_ids = np.argsort(domains.classify(Groups(found, keys))[0])
        """Each domain's `group_id`. The engine numbers them by value, not in a declared order."""
        self.distinct_values = floats(found["n_values"])[self._group_ids]
        self.is_infinite = not np.isfinite(floats(found["largest"])).all()
        """True if y has an infinite value. A bracketed y shows one as NaN."""
        scanner.key_tables[domains] = KeyTable(
            self._domains, self._keys, self._group_ids, np.arange(count), count
        )

    def quantiles(self, shares: Floats) -> Floats:
        """The least value whose cumulative weight reaches each share, or NaN.

        Args:
            shares: Any number of rows, each with a share for every domain.

        Returns:
            An array of those rows by domains by weights: the full sample's, then any replicates.
        """
        if self.is_infinite:
            raise DataError(f"{self._name} is infinite on some rows. {self._advice}.")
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
    y: Term
    names = ("weight", "amount")

    def join(self, writer: TermWriter, scanner: Scanner, aliases: Mapping[str, str]) -> None:
        if self not in scanner.tables:
            scanner.tables[self] = _cumulate(
                scanner, self.domains, self.y, ["weight"], amounts=True
            )
        stored = key_aliases(scanner.rows(), self.domains.keys)
        keys = dict(zip(key_aliases(writer.rows, self.domains.keys), stored, strict=True))
        writer.rows.then(
            f"with_{aliases['weight']}",
            "distribution/joined",
            cumulative=scanner.tables[self],
            value=writer.sql(self.y.value),
            keys=keys,
            **aliases,
        )


def _cumulate(
    scanner: Scanner,
    domains: Grouping,
    y: Term,
    weights: Sequence[str],
    amounts: bool = False,
    rate: float = 1,
) -> str:
    rows = scanner.rows()
    if len(weights) > 1:
        scanner.weights.add_replicates(rows)
    keys = key_aliases(rows, domains.keys)
    writer = TermWriter(rows, scanner.weights, frozenset())
    value = writer.column(y.valid.term("y", y.value))
    writer.add_joins(scanner)
    writer.add_steps()
    return scanner.session.stage(
        "distribution/cumulative",
        steps=rows.steps,
        value=value,
        required=[scanner.weights.design, *ids_of(scanner.stages)],
        has_where=bool(rows.where) and not domains.whole_sample,
        keys=keys,
        weights=weights,
        amounts=amounts,
        rate=rate,
    )
