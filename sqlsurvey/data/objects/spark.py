"""A Spark DataFrame, and the small local tables that go with one."""

import sys
from collections.abc import Collection, Sequence
from typing import Any

from sqlsurvey.data.relation import (
    Relation,
    ScannedTable,
    require_distinct_ignoring_case,
    require_unique,
)
from sqlsurvey.engines.base import Engine, Session
from sqlsurvey.engines.spark import SparkSession
from sqlsurvey.engines.templates import quote


def is_spark_frame(source: Any) -> bool:
    return isinstance(source, getattr(sys.modules.get("pyspark.sql"), "DataFrame", ()))


class SparkFrame(Relation):
    """A Spark DataFrame, whose rows stay on the cluster."""

    def __init__(self, frame: Any) -> None:
        self.name = "the DataFrame"
        self.reading = ("a Spark DataFrame",)
        self.columns = tuple(frame.columns)
        self._frame = frame
        require_unique(self.columns, self.name)

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        assert isinstance(session, SparkSession)
        require_distinct_ignoring_case(columns, self.name)
        used = [quote(name, session.dialect) for name in columns]
        return ScannedTable(session.view(self._frame.select(used)))


class CopiedTable(Relation):
    """A small local table, such as joint probabilities, that DuckDB reads and passes to Spark."""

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
