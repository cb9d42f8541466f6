"""A variable's weighted distribution in each domain, kept in the engine and read exactly."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, floats, ints
from sqlsurvey.errors import DataError
from sqlsurvey.reduction.cells import Cells
from sqlsurvey.reduction.groups import Groups
from sqlsurvey.reduction.layout import ids_of
from sqlsurvey.reduction.reducer import Reducer
from sqlsurvey.rows.query import Rows
from sqlsurvey.statistics.terms import Variable


class Distribution:
    """Its domains are those of a reduction, in the same order."""

    def __init__(self, reducer: Reducer, variable: Variable, with_replicates: bool) -> None:
        self._session = session = reducer.session
        self._name = variable.columns[0].name
        rows = reducer.rows()
        self._keys = [key.value for key in Groups(rows, reducer.scope, ()).ranked]
        weights = reducer.weights.all if with_replicates else ["weight"]
        self._weights = len(weights)
        required = Cells(rows, [variable]).variables[variable].required
        self._table = session.stage(
            "tables/distribution",
            steps=rows.steps,
            keys=self._keys,
            required=required,
            weights=weights,
            design_weight=reducer.weights.design,
            ids=ids_of(reducer.tiers),
            where=rows.where,
        )
        self._domains = session.stage(
            "tables/domains", distribution=self._table, keys=self._keys, weights=self._weights
        )
        self.size = session.count(self._domains)

    def quantiles(self, shares: Floats) -> Floats:
        """Given shares by domains, the quantiles as shares by domains by weights, or NaN."""
        names = [f"share_{n}" for n in range(len(shares))]
        table = self._session.fetch(
            "tables/crossings",
            distribution=self._table,
            domains=self._domains,
            given=self._put("shares", names, shares),
            keys=self._keys,
            wanted=[(name, n) for name in names for n in range(self._weights)],
        )
        if np.isinf(floats(table["largest"])).any():
            raise DataError(f"{self._name} is infinite on some rows. Leave them out with where.")
        found = np.full((len(shares) * self._weights, self.size), np.nan)
        for number, row in enumerate(found):
            row[ints(table["domain"])] = floats(table[f"crossing_{number}"], np.nan)
        return found.reshape(len(shares), self._weights, self.size).transpose(0, 2, 1)

    def joining(self, cutoffs: Floats) -> Callable[[Rows], None]:
        """What gives each row its domain's `cutoff_1`, `cutoff_2` and so on."""
        names = [f"cutoff_{n + 1}" for n in range(len(cutoffs))]
        given = self._put("quantiles", names, cutoffs)
        table = self._session.stage(
            "tables/cutoffs", domains=self._domains, given=given, keys=self._keys, names=names
        )
        return lambda rows: rows.look_up("with_cutoffs", table, self._keys, names)

    def release(self) -> None:
        self._session.drop(self._table)

    def _put(self, table: str, names: list[str], columns: Floats) -> str:
        given = [pa.array(column, mask=np.isnan(column)) for column in columns]
        return self._session.put(
            table, pa.table([np.arange(self.size), *given], ["domain", *names])
        )
