"""Choose the engine and the reader for whatever a user gives as a source."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sqlsurvey.engines.base import Engine
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.engines.progress import is_wanted
from sqlsurvey.engines.spark import SparkEngine
from sqlsurvey.errors import DataError, QueryError, require_choice
from sqlsurvey.sources.base import Relation
from sqlsurvey.sources.given import given_table
from sqlsurvey.sources.missing import WithMissing
from sqlsurvey.sources.objects.spark import CopiedTable, SparkFrame, is_spark_frame
from sqlsurvey.sources.options import Source
from sqlsurvey.sources.stated import WithLabels, WithTypes
from sqlsurvey.sources.stored import stored_table
from sqlsurvey.sources.text.relation import TextFiles


def connect(
    source: Any,
    *,
    connection: Any = None,
    memory_limit: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> tuple[Engine, Relation]:
    """Create the engine that suits `source`, and open the source as a relation on it."""
    require_choice("progress", progress, (True, False, None))
    if is_spark_frame(source):
        if (connection, memory_limit, threads) != (None, None, None):
            raise QueryError(
                "connection, memory_limit and threads are DuckDB's. Leave them out, and give "
                "Spark's resources to its session."
            )
        return SparkEngine(source, is_wanted(progress)), SparkFrame(source)
    engine = DuckDBEngine(connection, memory_limit, threads, is_wanted(progress))
    try:
        return engine, resolve(source, engine)
    except BaseException:
        engine.close()
        raise


def resolve(source: Any, engine: Engine) -> Relation:
    """Open `source` as a relation on an existing engine, which may have a session open."""
    if not isinstance(engine, DuckDBEngine):
        return SparkFrame(source) if is_spark_frame(source) else CopiedTable(*connect(source))
    options = source if isinstance(source, Source) else Source(source)
    if is_spark_frame(options.path):
        raise DataError(
            "A Spark DataFrame can't be part of a Source, a Query or a local survey. Prepare it in "
            "Spark and give it alone, or if it is small, give frame.toArrow()."
        )
    labels = options.labels if isinstance(options.labels, Mapping) else None
    if labels is not None:
        options = replace(options, labels=False)  # These take the place of a file's own.
    relation = given_table(options, engine, resolve) or stored_table(options, engine)
    if options.labels:
        labels = getattr(relation, "value_labels", None)
    # The cells of text files and sheets have their codes taken out before they are typed.
    if options.missing is not None and not isinstance(relation, TextFiles):
        relation = WithMissing(relation, options)
    if options.types:
        relation = WithTypes(relation, options.types)
    return WithLabels(relation, labels) if labels else relation
