"""Write operands that vary by replicate as SQL, with the replicates as rows or as columns."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from sqlsurvey.core.replicate_terms import ByReplicate, GivenReplicate
from sqlsurvey.core.terms import Operand
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.engines.templates import number


def null(rows: Rows) -> str:
    return f"CAST(NULL AS {rows.session.macros.double})"


class ReplicateLookups:
    """The numbers that one query looks up by replicate.

    As a rule each row is repeated for every replicate, which the column `replicate` counts from 0,
    so that the SQL does not grow with the replicates. Set `column` to write one replicate's own.
    """

    def __init__(self, rows: Rows, replicates: Sequence[int], given: Sequence[str]) -> None:
        """`given` has the aliases of those replicates' weights, if the source holds them."""
        self.column: int | None = None
        """The place among `replicates` of the one that is being written, if they are columns."""
        self._rows, self._replicates, self._given = rows, replicates, given
        self._aliases: dict[str, dict[ByReplicate, str]] = defaultdict(dict)

    def sql(self, operand: GivenReplicate | ByReplicate, write: Callable[[Operand], str]) -> str:
        if isinstance(operand, GivenReplicate):
            return "given_replicate" if self.column is None else self._given[self.column]
        if self.column is not None and operand.classes == 0:
            [value] = operand.under(self._replicates)[self.column].tolist()
            if np.isnan(value):
                return null(self._rows)
            return f"({value if type(value) is int else number(value)})"
        known = self._aliases[write(operand.classes)]
        if operand not in known:
            known[operand] = f"replicate_{operand.name}_{sum(map(len, self._aliases.values()))}"
        alias = known[operand]
        if self.column is not None:
            alias += f"_{self.column}"
        if np.isnan(operand.otherwise):
            return alias
        return f"coalesce({alias}, {number(operand.otherwise)})"

    def add_steps(self) -> None:
        """Repeat the rows if the replicates are rows, and join the numbers that were used."""
        rows, count, as_rows = self._rows, len(self._replicates), self.column is None
        if as_rows and self._given:
            rows.then("each_replicate", "core/products/given_replicates", given=self._given)
        elif as_rows:
            numbers = rows.session.put("replicates", pa.table({"replicate": np.arange(count)}))
            rows.then("each_replicate", "core/products/made_replicates", numbers=numbers)
        for step, (classes, aliases) in enumerate(self._aliases.items(), 1):
            values = {alias: operand.under(self._replicates) for operand, alias in aliases.items()}
            size = next(iter(values.values())).shape[1]
            if as_rows:
                numbers_by_name = {alias: matrix.ravel() for alias, matrix in values.items()}
                replicate, number_of_class = np.divmod(np.arange(count * size), size)
                keys = {"looked_up_class": number_of_class, "replicate": replicate}
            else:
                numbers_by_name = {
                    f"{a}_{n}": m[n] for a, m in values.items() for n in range(count)
                }
                keys = {"looked_up_class": np.arange(size)}
            columns = {name: pa.array(x, mask=np.isnan(x)) for name, x in numbers_by_name.items()}
            rows.then(
                f"by_replicate_{step}",
                "core/products/looked_up",
                given=rows.session.put("by_replicate", pa.table(keys | columns)),
                classes=classes,
                columns=list(columns),
                as_rows=as_rows,
            )
