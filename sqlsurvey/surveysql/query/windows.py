"""Windows over groups inside an estimate: shares of a total, and changes from another group."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlsurvey.basics.arrays import Ints, ints
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.scores import Matrix
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.trees.nodes import Node, WindowCall, reference
from sqlsurvey.errors import QueryError
from sqlsurvey.surveysql.query.contents import refuse
from sqlsurvey.surveysql.query.expressions import is_aggregate, sql_of, title_of

FUNCTIONS = ("sum", "lag", "lead", "first_value", "last_value")
MOST_GROUPS = 1_000
"""In one partition of a sum, whose every group takes in every other."""


@dataclass
class Window:
    """One window function whose argument is an estimate."""

    node: WindowCall
    members: Matrix | None = None
    """Groups by groups: 1 for those that each one's window takes. HAVING has to be known first."""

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
        assert self.members is not None
        # As in SQL, a sum skips what is NULL, and is NULL if that leaves nothing.
        members = Matrix(self.members * ~np.isnan(estimates.values))
        members.eliminate_zeros()
        return estimates.combined(members) * np.where(np.diff(members.indptr) > 0, 1, np.nan)

    @property
    def _is_sum(self) -> bool:
        return self.node.name == "sum"
