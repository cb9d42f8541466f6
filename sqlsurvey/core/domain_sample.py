"""A statistic's view of the sample: the passes over the rows that it may ask for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sqlsurvey.basics.arrays import Floats, Mask
from sqlsurvey.core.brackets import BracketedDistribution
from sqlsurvey.core.distribution import CumulativeSums, Distribution
from sqlsurvey.core.fit import Fit, SampleSize, Variance, passing_on
from sqlsurvey.core.groups import Domains, Grouping, Key
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.passes import ask
from sqlsurvey.core.scan import Request
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.scores import Scores
from sqlsurvey.core.term_sql import Joined
from sqlsurvey.core.terms import Expression, Operand, Parameter, Term, ValidRows
from sqlsurvey.core.totals import Totals
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.errors import SHOWN


@dataclass(frozen=True)
class DomainSample:
    """The rows, in domains that do not overlap. The design and the weighting are out of sight."""

    scanner: Scanner
    domains: Grouping
    find_variances: Callable[[Sequence[Fit]], Sequence[Variance]]
    keys: tuple[Key, ...] = ()
    """Further keys for every scan, so that several sets of domains can share one."""

    async def totals(
        self, *terms: Term, without_scores: Sequence[Term] = (), split_by: Sequence[Key] = ()
    ) -> Totals:
        """One pass: each term's weighted total in each domain.

        Args:
            terms: Terms whose totals are wanted with their scores and replicates.
            without_scores: Terms whose totals are wanted as bare numbers, which costs less.
            split_by: Further keys, so that `Totals.by` can give finer classes than the domains.
        """
        keys = tuple(dict.fromkeys([*self.keys, *self.domains.keys, *split_by]))
        request = Request(terms, tuple(without_scores), keys, (terms,))
        return Totals(await ask(self.scanner.scans, request), self.domains)

    @property
    def replicate_count(self) -> int:
        return len(self.scanner.weights.replicates)

    @property
    def replicate_weight(self) -> Operand:
        """The weight of a term that differs from one replicate to the next."""
        return self.scanner.weights.replicated.weight

    @property
    def reader(self) -> Reader:
        """The types, labels and orders of the call's columns."""
        return self.scanner.reader

    def check_design(self) -> None:
        """Refuse a fault in the design now, before a refusal that the fault may have caused."""
        _ = self.scanner.design

    def values_not_binary(self, column: Column) -> list[Any]:
        """One pass: a few of a column's values, among the rows that count, other than 0 and 1."""
        rows, weights = self.scanner.rows(), self.scanner.weights
        value = rows.add("value", self.reader.number(column))
        conditions = [weights.is_valid, *weights.still_in, *["kept"] * bool(rows.where)]
        found = rows.session.fetch(
            "data/rows/not_binary",
            steps=rows.steps,
            value=value,
            conditions=conditions,
            limit=SHOWN,
        )
        return list(dict.fromkeys(found["value"].to_pylist()))

    def has_more_values(self, columns: Sequence[Column], limit: int) -> bool:
        """True if the first rows show more than `limit` combinations of some columns' values."""
        rows = Rows(self.reader, self.scanner.where)
        aliases = [rows.add("key", self.reader.value(column)) for column in columns]
        context = {"steps": rows.steps, "aliases": dict.fromkeys(aliases), "limit": 2 * limit}
        return bool(rows.session.records("data/rows/many_values", **context)[0]["n_values"] > limit)

    def parameter(self, name: str, values: Floats) -> Parameter:
        """An operand for later terms that has a number for each domain."""
        return Parameter(name, self.domains, values)

    def distribution(
        self, column: Column, valid: ValidRows, near: Sequence[float]
    ) -> BracketedDistribution:
        """One pass: a variable's cumulative weights, for quantiles at or near some shares."""
        return BracketedDistribution(
            self.scanner, self.domains, Term(column, valid, name=column.name), near
        )

    def quantiles(self, column: Column, valid: ValidRows, shares: Sequence[float]) -> Floats:
        """One pass: a variable's quantiles as bare numbers, shares by domains."""
        found = self.distribution(column, valid, shares)
        values = found.quantiles(np.outer(shares, np.ones(found.domain_count)))
        found.release()
        return values

    def replicated_quantiles(
        self, column: Column, valid: ValidRows, shares: Sequence[float], interpolate: bool
    ) -> Floats:
        """Shares by domains by weights, the full sample's and then each replicate's."""
        y, parts = Term(column, valid, name=column.name), []
        for place, replicates in enumerate(self.scanner.weight_batches()):
            found = Distribution(self.scanner, self.domains, y, replicates)
            wanted = np.outer(shares, np.ones(found.domain_count))
            values = found.neighbours(wanted).values if interpolate else found.quantiles(wanted)
            found.release()
            parts.append(values[:, :, bool(place) :])
        return np.concatenate(parts, axis=2)

    def cumulative(self, column: Column, valid: ValidRows) -> tuple[Operand, Operand]:
        """Operands for later terms: Σ w and Σ w·y over the domain's rows up to a row's own y."""
        table = CumulativeSums(self.domains, Term(column, valid))
        return Joined(table, "weight"), Joined(table, "amount")

    def midranks(self, column: Column, valid: ValidRows) -> Operand:
        """An operand for later terms: the domain's weight below a row's y, plus half that at y."""
        table = CumulativeSums(self.domains, Term(column, valid))
        parts = {name: Joined(table, name) for name in ("weight", "tied")}
        return Expression("{weight} - {tied} / 2", **parts)

    async def variance(self, fit: Fit) -> Variance:
        """The variance of some estimates, for a statistic that is computed from a variance."""
        return await ask(self.find_variances, fit)

    async def as_part(self, fit: Fit) -> tuple[Fit, Variance]:
        """A fit to compute other estimates from, marked by `passing_on`, and its variance."""
        variance = fit.variance or await self.variance(fit)
        return passing_on(fit, variance), variance

    async def hides_error(self, size: SampleSize) -> Mask:
        """For each set of rows, whether a mean of them would have no standard error."""
        found = self.scanner.design.may_hide_error(size.n)
        if len(taken := np.flatnonzero(found)):
            zeros, deviations = np.zeros(len(taken)), np.zeros((len(taken), self.replicate_count))
            means = Linearized(zeros, Scores(len(taken)), deviations, zeros)
            found[taken] = np.isnan((await self.variance(Fit(means, size.take(taken)))).se)
        return found

    def is_condition(self, column: Column) -> bool:
        """True if a column's type is boolean, so that its mean is a share."""
        return self.reader.value(column).kind == "boolean"

    def whole(self) -> "DomainSample":
        """The same rows as one domain, in scans of their own."""
        return replace(self, domains=Domains(), keys=())

    def within(self, domains: Grouping) -> "DomainSample":
        """The same rows in other domains."""
        return replace(self, domains=domains)
