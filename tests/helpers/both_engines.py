"""Give one table to either engine, so that tests can share their bodies."""

import os
import shutil
import sys
from importlib.util import find_spec

import pytest

ENGINES = ["duckdb", pytest.param("spark", marks=pytest.mark.spark)]


def local_spark(scratch):
    """A session on loopback, or a skip that says what is lacking."""
    has_java = shutil.which("java") or os.environ.get("JAVA_HOME")
    if lacking := "pyspark" if not find_spec("pyspark") else None if has_java else "Java":
        stop = pytest.fail if os.environ.get("SQLSURVEY_REQUIRE_SPARK") else pytest.skip
        stop(f"{lacking} is not installed")
    from pyspark.sql import SparkSession

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "127.0.0.1"}
    os.environ["PYSPARK_PYTHON"] = sys.executable
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
        "spark.sql.warehouse.dir": str(scratch),
        # The tables are tiny, so compiling and spreading the work would be most of it.
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.codegen.wholeStage": "false",
        "spark.sql.codegen.factoryMode": "NO_CODEGEN",
        "spark.sql.adaptive.enabled": "false",
        "spark.shuffle.compress": "false",
        "spark.broadcast.compress": "false",
        "spark.driver.extraJavaOptions": (
            "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:ReservedCodeCacheSize=256m"
        ),
    }
    return SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
