"""A small local table that is copied to the server on which a survey runs."""

from collections.abc import Collection, Sequence

from sqlsurvey.data.relation import Relation, ScannedTable
from sqlsurvey.engines.base import Engine, Session


class CopiedTable(Relation):
    """Known totals or joint probabilities, which DuckDB reads and passes to the server."""

    def __init__(self, engine: Engine, relation: Relation) -> None:
        self.name, self.columns = relation.name, relation.columns
        self.paths, self.reading = relation.paths, relation.reading
        self._engine, self._relation = engine, relation

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        with self._engine.session() as reading:
            scan = self._relation.scan(reading, columns, keys)
            names = dict.fromkeys([*columns, *scan.ids.values(), *scan.labels.values()])
            table = reading.fetch("data/rows", table=scan.table, columns=names)
        return ScannedTable(session.put("source", table), scan.ids, scan.labels)
