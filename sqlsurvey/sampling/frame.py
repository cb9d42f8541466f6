"""A frame's rows, units and strata, kept in the engine for one stage of selection."""

from collections.abc import Sequence

import pyarrow as pa

from sqlsurvey.basics.matching import place, records
from sqlsurvey.data.relation import Relation
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import SHOWN, DataError, counted, listing
from sqlsurvey.sampling.stage import Selection


class Frame:
    """The sampling frame of one stage, as tables of rows, units and strata in the engine.

    The rows are read once and stored, since a query might return them in another order next time.
    """

    def __init__(
        self, session: Session, relation: Relation, request: Selection, above: Sequence[Column]
    ) -> None:
        """`above` are the id columns of the earlier stages, within whose units this stage draws."""
        self.session = session
        self.inputs = list(relation.paths)
        """The files read for this stage, which no output may replace."""
        strata, ids = [*above, *request.strata], [*above, *request.strata, *request.cluster]
        numbers = [*filter(None, [request.size]), *request.order]
        reader = Reader(session, relation, numbers, [*map(Column, relation.columns), *ids])
        rows = Rows(reader)
        rows.numbered = True
        self.names = rows.keep(relation.columns, ids)
        """The name of each of the frame's columns, by its alias."""
        self.aliases = {column: rows.add("column", reader.identifier(column)) for column in ids}
        self.keys = list(dict.fromkeys(self.aliases[column] for column in strata))
        self.cluster = [self.aliases[column] for column in request.cluster]
        size = rows.add("column", reader.number(request.size)) if request.size else None
        order = [rows.add("column", reader.value(column)) for column in request.order]
        self.rows = session.stage("data/rows/all", steps=rows.steps)
        self._check(relation.name, request, size)

        context = {
            "frame": self.rows,
            "unit_keys": list(dict.fromkeys(self.keys + self.cluster)),
            "cluster": self.cluster,
            "size": size,
            "order": order,
            "size_is_row_count": request.method.unequal,
        }
        self.units = (
            session.stage("sampling/units", **context)
            if self.cluster
            else f"(\n{session.render('sampling/units', **context)}\n)"
        )
        self.strata = session.stage("sampling/strata", units=self.units, keys=self.keys)
        self.table: pa.Table = session.fetch("data/rows", table=self.strata, columns=()).sort_by(
            "stratum"
        )
        """A row for each stratum."""

    def places(self, strata: Sequence[int]) -> str:
        """Describe the strata at these positions, for a message."""
        names = {alias: column.name for column, alias in self.aliases.items()}
        found = records(self.table.take(list(strata[:SHOWN])))
        return listing([place(names, row) for row in found], len(strata), "; ")

    def _check(self, name: str, request: Selection, size: str | None) -> None:
        """Raise if the frame is empty, or if any row lacks an id or a positive, finite size."""
        ids = {alias: column.name for column, alias in self.aliases.items()}
        [found] = self.session.fetch(
            "sampling/faults", frame=self.rows, ids=ids, size=size, limit=SHOWN
        ).to_pylist()
        if not found["row_count"]:
            raise DataError(f"There are no rows in {name} to draw from.")
        for alias, column in ids.items():
            if found[alias]:
                raise DataError(
                    f"{column} is missing on {counted(found[alias], 'row')} of the frame, which "
                    "could then not be drawn. Fill it in, as with coalesce."
                )
        if request.size and (bad := found["bad_sizes"]):
            rows = listing([str(row) for row in found["bad_rows"]], bad)
            raise DataError(
                f"The size {request.size.name} is missing, zero, negative or infinite on "
                f"{counted(bad, 'row')} of the frame: {rows}. "
                f"Give every row a chance, as with greatest({request.size.name}, 1)."
            )
