"""The Spark engine: the cluster reduces the rows, and only small tables reach the driver."""

import re
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.filenames import without_credentials
from sqlsurvey.engines.base import Engine, Kind, OutOfMemoryError, Session, closed, resource_errors
from sqlsurvey.engines.expressions import enclose
from sqlsurvey.engines.progress import bar
from sqlsurvey.engines.spark_expressions import row_level_names, with_backticks, with_double_quotes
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


class SparkSession(Session):
    """Runs the queries of one call on the user's Spark session, with temporary views as tables."""

    def __init__(self, engine: Engine, spark: Any) -> None:
        super().__init__(f"sqlsurvey_{secrets.token_hex(4)}_")
        self.engine = engine
        self._spark = spark
        self._state = spark._jsparkSession.sessionState()
        self._views: dict[str, Any] = {}
        """For each view, the blocks that hold its rows, or None."""

    def view(self, frame: Any) -> str:
        """Make a DataFrame visible to queries, and give its name."""
        name = self.unique("source")
        self.log.append(f"-- {name} is the DataFrame.")
        with _translate_errors(name):
            plan = frame._jdf.queryExecution().optimizedPlan()
            # Such a frame could give other rows on a second pass.
            if not plan.deterministic() or _ORDER_DEPENDENT.search(plan.toString()):
                self._materialize(name, frame)
            else:
                self._register_view(name, frame, None)
        return name

    def expression(self, text: str, columns: Sequence[str]) -> tuple[str, list[tuple[str, ...]]]:
        return enclose(with_double_quotes(text)), row_level_names(with_backticks(text), self._spark)

    def native(self, sql: str, columns: Sequence[str]) -> str:
        return with_backticks(sql)

    def drop(self, name: str) -> None:
        # The public dropTempView would also uncache the user's DataFrame.
        self._state.catalog().dropTempView(name)
        if (blocks := self._views.pop(name)) is not None:
            blocks.unpersist(True)

    def _schema(self, sql: str) -> dict[str, Kind]:
        with self._explaining(), _translate_errors(sql):
            frame = self._query(sql)
            if not frame._jdf.queryExecution().optimizedPlan().deterministic():
                raise QueryError("its value is not fixed by the data.")
            return {f.name: _KINDS.get(f.dataType.typeName(), "other") for f in frame.schema}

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
            self._materialize(name, _without_void_columns(self._query(sql)))

    def _put(self, name: str, table: Any) -> None:
        with _translate_errors(name):
            self._register_view(
                name, _without_void_columns(self._spark.createDataFrame(table)), None
            )

    def _query(self, sql: str) -> Any:
        if found := re.search(r"\$\{[^}]*\}", sql):
            raise DataError(
                f"Spark would replace {found[0]} in a column's name with a setting. "
                "Rename the column."
            )
        return self._spark.sql(sql)

    def _materialize(self, name: str, frame: Any) -> None:
        """Compute a frame once, and register the stored rows as the view `name`.

        It uses a checkpoint, which unlike a cache has few partitions if it is small, and keeps
        query plans short.
        """
        kept = frame.localCheckpoint(eager=False)
        blocks = kept._jdf.queryExecution().analyzed().rdd()
        self._register_view(name, kept, blocks)
        blocks.count()

    def _register_view(self, name: str, frame: Any, blocks: Any) -> None:
        """Register a frame as a view. `blocks` is the RDD to free when it is dropped, or None."""
        self._views[name] = blocks
        frame.createTempView(name)

    def _clear(self) -> None:
        for name in list(self._views):
            with suppress(Exception):  # A session that has stopped has nothing left.
                self.drop(name)


class SparkEngine(Engine):
    """Runs each call on the session that a DataFrame belongs to."""

    dialect = "spark"

    def __init__(self, frame: Any, progress: bool) -> None:
        version = require("pyspark", "A Spark DataFrame", "spark").__version__
        if int(version.partition(".")[0]) < 4 or ".connect." in type(frame).__module__:
            raise DataError("A Spark DataFrame needs pyspark 4 or later, and not Spark Connect.")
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
        for name, sql in derived.items():
            with _translate_errors(sql):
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


@contextmanager
def _translate_errors(sql: str) -> Iterator[None]:
    """Turn Spark's exceptions into ours, with the failing SQL as a note."""
    from py4j.protocol import Py4JError
    from pyspark.errors import AnalysisException, PySparkException

    try:
        yield
    except (PySparkException, Py4JError) as error:
        # What follows the state points into our SQL, which the user did not write.
        lines = str(error).partition(" SQLSTATE")[0].strip().splitlines()
        message = without_credentials(" ".join(lines[:2]))
        ours: SurveyError
        if "OutOfMemory" in str(error):
            ours = OutOfMemoryError(
                f"Spark ran out of memory. Give its executors more. ({message})"
            )
        else:
            ours = (QueryError if isinstance(error, AnalysisException) else DataError)(message)
        ours.add_note(f"The SQL that failed:\n{without_credentials(sql)}")
        raise ours from None
