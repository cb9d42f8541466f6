"""Arithmetic on a query's aggregates as a statistic, with any windows over the groups."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlsurvey.basics.arrays import Floats, Ints, Mask, ints
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.passes import together
from sqlsurvey.core.safeguards import MOST_ESTIMATE_ERROR, VALUE_ROUNDING
from sqlsurvey.core.scores import Matrix
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.trees.nodes import Node, WindowCall, reference
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.statistics.total import Count
from sqlsurvey.surveysql.query.contents import refuse
from sqlsurvey.surveysql.query.expressions import is_aggregate, sql_of, title_of

FUNCTIONS = ("sum", "lag", "lead", "first_value", "last_value")
MOST_GROUPS = 1_000
"""The most groups in one partition of a sum, since the matrix of members is its square."""


@dataclass
class Window:
    """One window function whose argument is an estimate."""

    node: WindowCall
    members: Matrix | None = None
    """Groups by groups: 1 where a row's window includes the column. `find_members` sets it."""

    def __post_init__(self) -> None:
        node, name = self.node, self.node.name
        most = 2 if name in ("lag", "lead") else 1
        if name not in FUNCTIONS or not node.is_bare or not 0 < len(node.arguments) <= most:
            refuse(
                f"{title_of(node)} in an estimate",
                "The windows are sum(…) OVER (…), lag, lead, first_value and last_value, with no "
                "FILTER, default or IGNORE NULLS",
            )
        frame = [node.but(arguments=[]), *node.arguments[1:]]
        if any(is_aggregate(part) for part in nodes(frame)):
            refuse(
                "window in an estimate that partitions or orders by an estimate",
                "That order has an error of its own. Use the columns of GROUP BY",
            )

    def find_members(self, frame: Node, columns: Mapping[str, pa.Array], kept: Ints) -> None:
        """Run the window over the groups' numbers, to learn which groups each one takes in.

        `frame` is the window without arguments, rewritten over the table of groups, which has
        `columns`. `kept` are the groups that HAVING left.
        """
        count, name = len(columns["domain"]), "list" if self._is_sum else self.node.name
        listing = frame.but(name=name, arguments=[reference("domain"), *self.node.arguments[1:]])
        with closing(DuckDBEngine()) as engine, engine.session() as session:
            groups = session.put("groups", pa.table(dict(columns)).take(kept))
            if self._is_sum and len(kept) > MOST_GROUPS:
                counting = listing.but(name="count")
                sizes = session.fetch(
                    "surveysql/query/members", groups=groups, window=sql_of(counting)
                )
                if ints(sizes["members"]).sum() > MOST_GROUPS**2:
                    raise QueryError(
                        f"{title_of(self.node)} sums too many groups for each. Its partitions "
                        f"can have about {MOST_GROUPS:,}."
                    )
            found = session.fetch("surveysql/query/members", groups=groups, window=sql_of(listing))
        members = found["members"].combine_chunks()
        if self._is_sum:
            rows, members = np.asarray(pc.list_parent_indices(members)), pc.list_flatten(members)
        else:
            rows, members = np.flatnonzero(np.asarray(members.is_valid())), members.drop_null()
        entries = np.ones(len(rows)), (ints(found["domain"])[rows], np.asarray(members, np.int64))
        self.members = Matrix(entries, (count, count))

    def __call__(self, estimates: Linearized) -> Linearized:
        if not isinstance(estimates, Linearized):  # A compiled estimate writes the window in SQL.
            return estimates.over(self.node)
        assert self.members is not None
        # As in SQL, a sum skips what is NULL, and is NULL if that leaves nothing.
        members = Matrix(self.members * ~np.isnan(estimates.values))
        members.eliminate_zeros()
        return estimates.combined(members) * np.where(np.diff(members.indptr) > 0, 1, np.nan)

    @property
    def _is_sum(self) -> bool:
        return self.node.name == "sum"


@dataclass
class KeyFactor:
    """A part of an estimate that the group's keys fix, and that therefore has no error."""

    node: Node
    values: Floats | None = None
    """Its value in each group, once the groups are known."""

    def numbers(self) -> Floats:
        if self.values is None:
            raise QueryError(
                f"The error of an estimate that uses {title_of(self.node)} outside an aggregate "
                "can't be compiled. Move it inside, as in avg(x * k), or use "
                + argument("run_sql")
                + "."
            )
        return self.values


Computation = Callable[[Mapping[Statistic, Linearized], list[Linearized]], Linearized]
"""Computes an expression from its aggregates' estimates. It appends to the list the argument of
each root, power or logarithm, since those can hide that their argument has no digits left."""


@dataclass(frozen=True, eq=False)
class Arithmetic(Statistic):
    """A formula in other statistics. Its own valid rows are those that any of them takes."""

    aggregates: tuple[Statistic, ...]
    formula: Computation
    is_total: bool
    """True if it is a weighted sum of totals and counts."""
    multiple: float | None
    """If it only multiplies its one aggregate by a number, that number."""
    compares_totals: bool
    """True if its totals may be of different groups, and so each needs an error of its own."""
    windows: tuple[Window, ...] = ()
    """With windows, the estimate is made from several groups' estimates, and not by `fit`."""
    factors: tuple[KeyFactor, ...] = ()
    """With factors from the keys, `fit` is not used either, since the groups must be known."""
    name = "expression"

    @property
    def columns(self) -> list[Column]:
        return [*super().columns, *(c for one in self.aggregates for c in one.columns)]

    @property
    def categories(self) -> tuple[Column, ...]:
        return tuple(dict.fromkeys(c for one in self.aggregates for c in one.categories))

    async def fit(self, sample: DomainSample) -> Fit:
        count = Count(self.label, self.valid)
        *fits, rows = await together(one.fit(sample) for one in (*self.aggregates, count))
        # A part may lie in one cluster though the whole does not, and a quantile may be heaped.
        scanner = sample.scanner
        may_be_lone = self.compares_totals and bool(scanner.stages)
        may_be_lone = may_be_lone and any(strata.singletons for strata in scanner.design.stages)
        doubtful = [
            n
            for n, fit in enumerate(fits)
            if fit.variance or (not self.multiple and (may_be_lone or not fit.is_total))
        ]
        parts = await together(sample.as_part(fits[n]) for n in doubtful)
        for n, (part, _) in zip(doubtful, parts, strict=True):
            fits[n] = part
        degrees = [variance.df for part, variance in parts if not part.is_total]
        found = {one: fit.estimates for one, fit in zip(self.aggregates, fits, strict=True)}
        arguments: list[Linearized] = []
        estimates = self.formula(found, arguments)
        checks = (_has_no_digits(sample, Fit(one, rows.size)) for one in (estimates, *arguments))
        lost = np.any(await together(checks), axis=0)
        notes = {
            Note.UNDEFINED: np.isnan(estimates.values) & (rows.size.n > 0) & ~lost,
            Note.NO_DIGITS: lost,
        }
        remarks = tuple(remark for fit in fits for remark in fit.remarks)
        return Fit(
            estimates * np.where(lost, np.nan, 1),
            rows.size,
            notes=notes,
            is_total=self.is_total,
            remarks=remarks,
            whole=self.multiple and fits[0].whole and self.multiple * fits[0].whole,
            least_df=np.min(degrees, axis=0) if degrees else None,
        )


async def _has_no_digits(sample: DomainSample, fit: Fit) -> Mask:
    """Where an estimate's rounding is large beside both the estimate and its standard error."""
    values, rounding = fit.estimates.values, VALUE_ROUNDING * fit.estimates.magnitudes
    if not (doubtful := rounding > MOST_ESTIMATE_ERROR * np.abs(values)).any():
        return doubtful
    variance = await sample.variance(fit)
    # A difference that is exactly 0 on every row has lost nothing.
    varies = (np.abs(variance.components) > VALUE_ROUNDING * rounding**2).any(axis=0)
    precise = rounding <= MOST_ESTIMATE_ERROR * variance.se
    return np.asarray(doubtful & ((values != 0) | varies) & ~precise)
