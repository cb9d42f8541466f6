"""A Spark DataFrame."""

import sys
from collections.abc import Collection, Sequence
from typing import Any

from sqlsurvey.data.relation import (
    Relation,
    ScannedTable,
    require_distinct_ignoring_case,
    require_unique,
)
from sqlsurvey.engines.base import Session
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
