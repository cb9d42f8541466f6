"""What is particular to Spark, on a classic session and on one of Spark Connect."""

import os
import random
import signal
import threading
import time

import pyarrow as pa
import pytest
from support import only_row, refused

from sqlsurvey import DataError, Design, QueryError, Survey
from sqlsurvey.engines.spark import SparkEngine

ROWS = pa.table({"y": [1, 2], "k": [10, 20], "s": [{"a": 3}, {"a": 4}], "a.b": [5, 6]})


@pytest.mark.parametrize(
    ("text", "total"),
    [
        ("transform(array(y), x -> x * k)[0]", 50),
        ("s.a * `a.b` + \"K\" /* now() */ + length('(*) rand()') -- sum(y", 89),
        ("y + 0 * unix_timestamp('2020-01-06 00:00:00')", 3),
        ("extract(dow FROM DATE '2020-01-06') * 2. * Y", 12),
    ],
)
def test_an_expression_finds_its_columns(spark, text, total):
    survey = Survey(spark.createDataFrame(ROWS), Design(1))
    assert only_row(survey.total(text))["estimate"] == total


def test_an_expression_depends_on_one_row_alone(spark):
    survey = Survey(spark.createDataFrame(ROWS), Design(1))
    faults = {
        "max(s.a)": "an aggregate",
        "lag(s.a) OVER (ORDER BY y)": "a window function",
        "explode(array(y, k))": "new rows",
        "y IN (SELECT id FROM range(3))": "a subquery",
        "(FROM range(1))": "a subquery",
        "y + rand(1)": "not fixed",
        "year(current_date)": "not fixed",
        "unix_timestamp( )": "not fixed",
        "year(`Now`())": "not fixed",
        "hash(*)": "uses *",
        "IDENTIFIER('y')": "IDENTIFIER",
        "y + :k": "y + :k",
        "y, k": "nor an SQL expression",
        "y AS k": "nor an SQL expression",
        "y; SELECT 1": "nor an SQL expression",
        "y + year": "'year', in",
        "a.b + 1": 'write a.b as "a.b"',
    }
    for text, reason in faults.items():
        with refused(QueryError, reason):
            survey.total(text)


def test_a_random_frame_is_read_once(spark):
    from pyspark.sql import udf
    from pyspark.sql.connect import udf as connect_udf
    from pyspark.sql.types import DoubleType

    kind = udf if "_jsc" in vars(spark) else connect_udf
    draw = kind.UserDefinedFunction(lambda: random.SystemRandom().random(), DoubleType())
    spark.udf.register("draw", draw.asNondeterministic())
    frame = spark.range(5).selectExpr("draw() AS y")
    with SparkEngine(frame, progress=False).session() as session:
        table = session.view(frame)
        passes = [session.records("data/rows", table=table, columns=()) for _ in range(2)]
    assert passes[0] == passes[1]
    with refused(QueryError, "not fixed"):
        Survey(spark.range(5), Design(1)).total("draw()")


def test_a_server_may_refuse_checkpoints(spark, monkeypatch):
    from pyspark.errors import AnalysisException

    def refuse(*_, **__):
        raise AnalysisException("[NOT_SUPPORTED] Checkpoints are not supported here.")

    # The clusters' totals are 6, 20 and 4, whose squares about their mean add up to 152.
    frame = spark.createDataFrame(pa.table({"c": [1, 1, 2, 3], "y": [2, 4, 20, 4]}))
    monkeypatch.setattr(type(frame), "localCheckpoint", refuse)
    survey = Survey(frame, Design(1, cluster="c"))
    row = only_row(survey.total("y"))
    assert (row["estimate"], row["se"]) == pytest.approx((30, (1.5 * 152) ** 0.5))
    for unsteady in (frame.repartition(2).limit(3), frame.selectExpr("rand() AS y")):
        with refused(DataError, "localCheckpoint", "Save it"):
            Survey(unsteady, Design(1)).total("y")
    assert not spark.catalog.listTables()


@pytest.mark.connect
def test_ctrl_c_stops_the_query_in_a_connect_server(connect_session, tmp_path, ctrl_c):
    spark, started = connect_session, tmp_path / "started"

    def stall(batches):
        started.touch()
        time.sleep(600)
        yield from batches

    def interrupt():
        while not started.exists():
            time.sleep(0.05)
        os.kill(os.getpid(), signal.SIGINT)

    # It takes both of the server's cores, so the next call runs only if this one was stopped.
    frame = spark.range(2, numPartitions=2).mapInArrow(stall, "id long")
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        Survey(frame, Design(1)).total("id")
    assert not spark.catalog.listTables()
    assert only_row(Survey(spark.range(4), Design(1)).total("id"))["estimate"] == 6


@pytest.mark.connect
def test_a_connect_session_need_not_be_the_active_one(connect_session):
    other = type(connect_session).builder.remote(f"sc://{connect_session.client._builder.endpoint}")
    frame = other.create().range(4)
    assert only_row(Survey(frame, Design(1)).total("id"))["estimate"] == 6


@pytest.mark.connect
def test_a_frame_that_a_connect_server_has_yet_to_refuse(connect_session):
    with refused(QueryError, "nowhere"):
        Survey(connect_session.table("nowhere"), Design(1))
