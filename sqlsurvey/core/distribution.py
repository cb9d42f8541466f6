"""A variable's weighted distribution in each domain, kept in the engine and read exactly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, floats, ints, quotient
from sqlsurvey.core.groups import Grouping, Groups, key_aliases, read_key
from sqlsurvey.core.safeguards import SOLVING_ROUNDING
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.stages import ids_of
from sqlsurvey.core.term_sql import KeyTable, RowSource, TermWriter
from sqlsurvey.core.terms import Term, Writer
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.errors import DataError, argument


@dataclass(frozen=True)
class Neighbours:
    """Where some shares lie on the lines between neighbouring points (value, share up to it)."""

    lower: Floats
    upper: Floats
    """The least value whose cumulative weight reaches the share. `lower` is the value before
    that, or the same value if there is none before."""
    fraction: Floats
    """How far along from `lower` to `upper` the share lies."""

    @property
    def values(self) -> Floats:
        return np.where(
            self.fraction == 1, self.upper, self.lower + self.fraction * (self.upper - self.lower)
        )


class Distribution:
    """A table of each domain's distinct values, with the weight up to each."""

    def __init__(
        self,
        scanner: Scanner,
        domains: Grouping,
        y: Term,
        replicates: Sequence[int] = (),
        rate: float = 1,
    ) -> None:
        """`rate` is the share of the rows to take at random, where a rough answer will do."""
        self._session = session = scanner.session
        self._name = y.name
        self._weights = ["weight", *(scanner.weights.replicates[n] for n in replicates)]
        rows = scanner.rows_with_replicates(replicates) if replicates else scanner.rows()
        self._table = _cumulate(scanner, rows, domains, y, self._weights, rate=rate)
        rows = scanner.rows()
        self._keys = key_aliases(rows, domains.keys)
        leaving_out = "Leave them out with " + argument("where")
        self._advice = "Make them NULL" if domains.whole_sample else leaving_out
        self._domains = session.stage(
            "core/distribution/domains",
            cumulative=self._table,
            keys=self._keys,
            weights=self._weights,
        )
        keys = {key: read_key(rows, key) for key in domains.keys}
        ranked = {key.value: key.both for key in keys.values()}
        found = session.fetch(
            "core/distribution/ranked", domains=self._domains, keys=self._keys, ranked=ranked
        )
        self.domain_count = count = found.num_rows
        self._group_ids = np.argsort(domains.classify(Groups(found, keys))[0])
        """Each domain's `group_id`. The engine numbers domains by value, not by declared order."""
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
            raise DataError(f"{self._name} is infinite on some rows. " + self._advice + ".")
        given = {f"share_{n}": row for n, row in enumerate(shares)}
        return np.asarray(self._read("core/distribution/quantiles", given, len(shares), [""])[0])

    def neighbours(self, shares: Floats) -> Neighbours:
        """The two values that each share lies between, in arrays of the shape of `quantiles`."""
        upper = self.quantiles(shares)
        given = {
            f"share_{n}_of_{weight}": values
            for n, row in enumerate(upper)
            for weight, values in zip(self._weights, row.T, strict=True)
        }
        parts = ["lower_", "below_", "at_"]
        lower, below, at = self._read("core/distribution/neighbours", given, len(shares), parts)
        fraction = np.clip(quotient(shares[:, :, None] - below, at), 0, 1)
        fraction = np.where(np.isnan(lower) | (fraction > 1 - SOLVING_ROUNDING), 1, fraction)
        return Neighbours(np.where(np.isnan(lower), upper, lower), upper, fraction)

    def _read(
        self, template: str, given: Mapping[str, Floats], count: int, prefixes: Sequence[str]
    ) -> Floats:
        """Run a query on numbers for each domain. Gives prefixes × shares × domains × weights."""
        columns = {name: pa.array(row, mask=np.isnan(row)) for name, row in given.items()}
        wanted = [(f"share_{n}", weight) for n in range(count) for weight in self._weights]
        table = self._session.fetch(
            template,
            cumulative=self._table,
            domains=self._domains,
            given=self._session.put("shares", pa.table(columns | {"group_id": self._group_ids})),
            keys=self._keys,
            wanted=wanted,
            nearly=1 - SOLVING_ROUNDING,
        )
        names = [f"{prefix}{share}_of_{weight}" for prefix in prefixes for share, weight in wanted]
        found = np.full((len(names), self.domain_count), np.nan)
        for row, name in zip(found, names, strict=True):
            row[ints(table["group_id"])] = floats(table[name], np.nan)
        shape = len(prefixes), count, len(self._weights), self.domain_count
        return found[:, self._group_ids].reshape(shape).swapaxes(2, 3)

    def release(self) -> None:
        """Free the table of values."""
        self._session.drop(self._table)


@dataclass(frozen=True)
class CumulativeSums:
    """The sums over the rows of a domain whose y is at most a row's own, as a table to join."""

    domains: Grouping
    y: Term
    names = ("weight", "amount", "tied")

    def join(self, writer: Writer, scanner: RowSource, aliases: Mapping[str, str]) -> None:
        if self not in scanner.tables:
            scanner.tables[self] = _cumulate(
                scanner, scanner.rows(), self.domains, self.y, ["weight"], amounts=True
            )
        stored = key_aliases(scanner.rows(), self.domains.keys)
        keys = dict(zip(key_aliases(writer.rows, self.domains.keys), stored, strict=True))
        writer.rows.then(
            f"with_{aliases['weight']}",
            "core/distribution/joined",
            cumulative=scanner.tables[self],
            value=writer.sql(self.y.value),
            keys=keys,
            **aliases,
        )


def _cumulate(
    scanner: RowSource,
    rows: Rows,
    domains: Grouping,
    y: Term,
    weights: Sequence[str],
    amounts: bool = False,
    rate: float = 1,
) -> str:
    keys = key_aliases(rows, domains.keys)
    writer = TermWriter(rows, scanner.weights, frozenset())
    value = writer.column(y.valid.term("y", y.value))
    writer.finish(scanner)
    return rows.session.stage(
        "core/distribution/cumulative",
        steps=rows.steps,
        value=value,
        required=[scanner.weights.design, *ids_of(scanner.stages)],
        has_where=bool(rows.where) and not domains.whole_sample,
        keys=keys,
        weights=weights,
        amounts=amounts,
        rate=rate,
    )
