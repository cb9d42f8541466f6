"""The Spark engine: the cluster reduces the rows, and only small tables reach the driver."""

import re
import secrets
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.filenames import without_credentials
from sqlsurvey.engines.base import Engine, Kind, OutOfMemoryError, Session, closed, resource_errors
from sqlsurvey.engines.expressions import enclose
from sqlsurvey.engines.progress import bar
from sqlsurvey.engines.spark_expressions import (
    require_row_level,
    row_level_names,
    with_backticks,
    with_double_quotes,
)
from sqlsurvey.engines.templates import quote
from sqlsurvey.errors import DataError, QueryError, SurveyError

_KINDS: dict[str, Kind] = {
    **dict.fromkeys(["byte", "short", "integer", "long"], "integer"),
    **dict.fromkeys(["float", "double"], "float"),
    **dict.fromkeys(["string", "varchar", "char"], "text"),
    "decimal": "decimal",
    "boolean": "boolean",
    "void": "null",
}
# Plan steps that Spark calls deterministic, though they depend on the order of the rows.
_ORDER_DEPENDENT = re.compile(
    r"(Limit|Offset|Sample|Tail|Window) |(first|last|any_value|collect_list|m(in|ax)_by)\("
)
_REFUSAL = re.compile(r"(not[ _]|un)(supported|implemented|allowed|whitelisted)", re.IGNORECASE)


class SparkSession(Session):
    """Runs the queries of one call on the user's Spark session, with temporary views as tables."""

    def __init__(self, engine: Engine, spark: Any) -> None:
        super().__init__(f"sqlsurvey_{secrets.token_hex(4)}_")
        self.engine = engine
        self._spark = spark
        self._views: dict[str, Any] = {}
        """For each view, the checkpoint that holds its rows, or None."""
        self._is_classic = ".connect." not in type(spark).__module__
        self._can_checkpoint = True

    def view(self, frame: Any) -> str:
        """Make a DataFrame visible to queries, and give its name."""
        name = self.unique("source")
        self.log.append(f"-- {name} is the DataFrame.")
        with _translate_errors(name):
            self._register_view(name, frame)
            rows = f"SELECT * FROM {name}"
            # Such a frame could give other rows on a second pass.
            is_unsteady = _ORDER_DEPENDENT.search(self._plan(rows, "Optimized"))
            if (is_unsteady or not self._is_deterministic(rows)) and not self._keep(name, frame):
                raise DataError(
                    "The DataFrame could give other rows each time it is read, and this server "
                    "refuses localCheckpoint(). Save it as a table, and give that."
                )
        return name

    def expression(self, text: str, columns: Sequence[str]) -> tuple[str, list[tuple[str, ...]]]:
        with _translate_errors(text):
            return enclose(with_double_quotes(text)), row_level_names(text, columns, self._spark)

    def native(self, sql: str, columns: Sequence[str]) -> str:
        return with_backticks(sql)

    def drop(self, name: str) -> None:
        with _translate_errors(name):
            self._spark.catalog.dropTempView(name)
            # A Connect server frees a checkpoint by itself, once nothing refers to it.
            if (kept := self._views.pop(name)) is not None and self._is_classic:
                kept._jdf.queryExecution().analyzed().rdd().unpersist(True)

    def _schema(self, sql: str) -> dict[str, Kind]:
        with self._explaining(), _translate_errors(sql):
            schema = self._query(sql).schema
            if re.search("^WITH ", sql, re.MULTILINE):  # Only such a query has users' expressions.
                require_row_level(self._plan(sql, "Analyzed"))
                if not self._is_deterministic(sql):
                    raise QueryError("its value is not fixed by the data.")
            return {f.name: _KINDS.get(f.dataType.typeName(), "other") for f in schema}

    def _fetch(self, sql: str) -> pa.Table:
        with self._explaining(), _translate_errors(sql):
            return self._query(sql).toArrow()

    @contextmanager
    def _stream(self, sql: str) -> Iterator[pa.RecordBatchReader]:
        def packed(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema) as writer:
                    writer.write(batch)
                yield pa.record_batch({"batch": [sink.getvalue().to_pybytes()]})

        with _translate_errors(sql):
            frame = self._query(sql)
            schema = frame.limit(0).toArrow().schema
            # mapInArrow would take a name with a dot for a field of a struct.
            frame = frame.toDF(*(f"column_{n}" for n in range(len(schema))))
            # Unlike toArrow, this brings one partition at a time to the driver.
            rows = frame.mapInArrow(packed, "batch binary").toLocalIterator()
            batches = (b for (data,) in rows for b in pa.ipc.open_stream(bytes(data)))
            named = (batch.rename_columns(schema.names).cast(schema) for batch in batches)
            yield pa.RecordBatchReader.from_batches(schema, named)

    def _stage(self, name: str, sql: str) -> None:
        with self._explaining(), _translate_errors(sql):
            frame = _without_void_columns(self._query(sql))
            if not self._keep(name, frame):
                self._register_view(name, frame)
                if not self._is_deterministic(f"SELECT * FROM {name}"):
                    raise DataError("This needs localCheckpoint(), which the server refuses.")

    def _put(self, name: str, table: Any) -> None:
        with _translate_errors(name):
            self._register_view(name, _without_void_columns(self._spark.createDataFrame(table)))

    def _query(self, sql: str) -> Any:
        if found := re.search(r"\$\{[^}]*\}", sql):
            raise DataError(
                f"Spark would replace {found[0]} in a column's name with a setting. "
                "Rename the column."
            )
        return self._spark.sql(sql)

    def _plan(self, sql: str, stage: str) -> str:
        """A query's "Analyzed" or "Optimized" plan, as Spark prints it."""
        plans = "\n".join(line for (line,) in self._query(f"EXPLAIN EXTENDED {sql}").collect())
        if not (plan := plans.partition(f"== {stage} Logical Plan ==")[2]):
            raise DataError(_message(plans))  # EXPLAIN gives an error as its result.
        return plan

    def _is_deterministic(self, sql: str) -> bool:
        """Ask Spark's analyser, which allows only a deterministic query in a lateral join."""
        try:
            _ = self._query(f"SELECT 1 FROM range(2), LATERAL ({sql}\n)").schema
        except Exception as error:
            if "NON_DETERMINISTIC" not in str(error):
                raise
            return False
        return True

    def _keep(self, name: str, frame: Any) -> bool:
        """Compute a frame once, as the view `name`. False if the server refuses checkpoints.

        Unlike a cache, a checkpoint has few partitions if it is small, and keeps query plans short.
        """
        if not self._can_checkpoint:
            return False
        try:
            # A classic one is filled below, so that its blocks can be freed if that fails.
            kept = frame.localCheckpoint(eager=not self._is_classic)
        except Exception as error:
            self._can_checkpoint = not _REFUSAL.search(str(error).partition("\n")[0])
            if self._can_checkpoint:
                raise
            return False
        if kept.sparkSession is not self._spark:  # Connect hands it to the active session.
            kept = self._spark.sql("SELECT * FROM {kept}", kept=kept)
        self._register_view(name, kept, is_checkpoint=True)
        if self._is_classic:
            kept.count()
        return True

    def _register_view(self, name: str, frame: Any, is_checkpoint: bool = False) -> None:
        self._views[name] = frame if is_checkpoint else None
        # Dropping a view uncaches any DataFrame with the same plan, so this one's is unique.
        frame.where(f"'{name}' IS NOT NULL").createOrReplaceTempView(name)

    def _clear(self) -> None:
        for name in list(self._views):
            with suppress(Exception):  # A session that has stopped has nothing left.
                self.drop(name)


class SparkEngine(Engine):
    """Runs each call on the session that a DataFrame belongs to."""

    dialect = "spark"

    def __init__(self, frame: Any, progress: bool) -> None:
        version = require("pyspark", "A Spark DataFrame", "spark").__version__
        if int(version.partition(".")[0]) < 4:
            raise DataError("A Spark DataFrame needs pyspark 4 or later.")
        with _translate_errors("the DataFrame"):
            _ = frame.schema  # Spark Connect has not yet analysed the frame.
        super().__init__()
        self._frame = frame
        self._progress = progress
        self._open = True

    @contextmanager
    def session(self) -> Iterator[SparkSession]:
        if not self._open:
            raise closed()
        with ExitStack() as stack, resource_errors():
            session = SparkSession(self, self._frame.sparkSession)
            stack.callback(session._clear)
            if self._progress:
                stack.enter_context(bar(lambda: (len(session.log), None)))
            yield session

    def column_types(self, derived: Mapping[str, str]) -> dict[str, pa.DataType]:
        frame = self._frame
        with _translate_errors(", ".join(derived.values())):
            for name, sql in derived.items():
                frame = frame.selectExpr("*", f"{with_backticks(sql)} AS {quote(name, 'spark')}")
            return {field.name: _arrow_type(field.dataType) for field in frame.schema}

    @property
    def is_strict(self) -> bool:
        return bool(self._frame.sparkSession.conf.get("spark.sql.ansi.enabled").lower() == "true")

    def close(self) -> None:
        self._open = False


def _arrow_type(type_: Any) -> pa.DataType:
    from pyspark.sql.pandas.types import to_arrow_type

    with suppress(TypeError):
        return to_arrow_type(type_)
    return pa.binary()


def _without_void_columns(frame: Any) -> Any:
    """Cast columns of type void to int, since IS NOT DISTINCT FROM matches no rows on void."""
    untyped = [field.name for field in frame.schema if field.dataType.typeName() == "void"]
    typed = {name: frame[quote(name, "spark")].cast("int") for name in untyped}
    return frame.withColumns(typed) if typed else frame


def _message(error: str) -> str:
    # What follows the state points into our SQL, which the user did not write.
    lines = re.split(" SQLSTATE|JVM stacktrace", error)[0].strip().splitlines()
    return without_credentials(" ".join(lines[:2]))


@contextmanager
def _translate_errors(sql: str) -> Iterator[None]:
    """Turn Spark's exceptions into ours, with the failing SQL as a note."""
    from pyspark.errors import AnalysisException, PySparkException

    # A client of Spark Connect may have no py4j.
    java_error = getattr(sys.modules.get("py4j.protocol"), "Py4JError", PySparkException)
    try:
        yield
    except (PySparkException, java_error) as error:
        message = _message(str(error))
        ours: SurveyError
        if "OutOfMemory" in str(error):
            ours = OutOfMemoryError(
                f"Spark ran out of memory. Give its executors more. ({message})"
            )
        else:
            ours = (QueryError if isinstance(error, AnalysisException) else DataError)(message)
        ours.add_note(f"The SQL that failed:\n{without_credentials(sql)}")
        raise ours from None
