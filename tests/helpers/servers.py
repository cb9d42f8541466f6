"""Start each engine's server on loopback, so that one body of tests runs on them all."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from glob import glob
from importlib.util import find_spec
from itertools import count
from pathlib import Path

import pyarrow as pa
import pytest

SPARKS = [
    pytest.param("spark", marks=pytest.mark.spark),
    pytest.param("connect", marks=pytest.mark.connect),
]
SERVERS = [pytest.param("postgres", marks=pytest.mark.postgres), *SPARKS]
on_every_engine = pytest.mark.parametrize("source", ["duckdb", *SERVERS], indirect=True)
on_every_server = pytest.mark.parametrize("source", SERVERS, indirect=True)
PASSWORD = "s3cr3t-word"


def require(installed, what):
    if not installed:
        stop = pytest.fail if os.environ.get("SQLSURVEY_REQUIRE_SERVERS") else pytest.skip
        stop(f"{what} is not installed")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class TableName(str):
    """The name of a table that `Postgres.load` has made."""


class Postgres:
    """A running server. Its `analyst` may only read tables, and make temporary ones."""

    def __init__(self, port):
        import psycopg

        self.url = f"postgresql://analyst:{PASSWORD}@127.0.0.1:{port}/postgres"
        self.owner_url = self.url.replace("analyst", "owner")
        self.owner = psycopg.connect(self.owner_url, autocommit=True)
        self.owner.execute(
            f"CREATE ROLE analyst LOGIN PASSWORD '{PASSWORD}';"
            "ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO analyst;"
            "ALTER DEFAULT PRIVILEGES GRANT USAGE ON SCHEMAS TO analyst"
        )
        self._numbers = count(1)

    def load(self, table, name=None):
        """Make a table of some Arrow data, and give its name."""
        from sqlsurvey.engines.postgres_types import type_name
        from sqlsurvey.engines.templates import quote

        table, name = pa.table(table), name or f"table_{next(self._numbers)}"
        types = (f"{quote(f.name)} {type_name(f.type).split(' COLLATE')[0]}" for f in table.schema)
        self.owner.execute(f"CREATE TABLE {name} ({', '.join(types)})")
        with self.owner.cursor().copy(f"COPY {name} FROM STDIN") as copy:
            for row in zip(*(column.to_pylist() for column in table.columns), strict=True):
                copy.write_row(row)
        self.owner.execute(f"ANALYZE {name}")
        return TableName(name)


@contextmanager
def local_postgres(*settings):
    """A new server, whose collation does not sort by code points. Or a skip."""
    found = [shutil.which("initdb"), *sorted(glob("/usr/lib/postgresql/*/bin/initdb"))[::-1]]
    require(find_spec("psycopg"), "psycopg")
    require(any(found), "PostgreSQL's server")
    programs, port = Path(next(filter(None, found))).resolve().parent, free_port()
    user = "nobody" if os.geteuid() == 0 else None  # The server refuses to run as root.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def run(program, *words):
            command = [programs / program, "-D", "data", *words]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        locale = ["--locale=C", "--locale-provider=icu", "--icu-locale=en", "--encoding=UTF8"]
        run("initdb", "-U", "owner", "--pwfile=password", "-A", "md5", "--no-sync", *locale)
        settings += ("listen_addresses=127.0.0.1", "unix_socket_directories=", "fsync=off")
        options = " ".join(f"-c {one}" for one in (f"port={port}", *settings))
        run("pg_ctl", "-l", "log", "-o", options, "start")
        try:
            with (server := Postgres(port)).owner:
                yield server
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


def reading_tables_on(connection, connect):
    """A stand-in for `connect` that finds each `TableName` on a connection."""

    def connect_there(source, **resources):
        is_there = isinstance(getattr(source, "path", source), TableName)
        return connect(source, **resources | ({"connection": connection} if is_there else {}))

    return connect_there


def spark_settings(scratch):
    """The settings of a Spark on loopback, or a skip that says what is lacking."""
    require(find_spec("pyspark"), "pyspark")
    require(shutil.which("java") or os.environ.get("JAVA_HOME"), "Java")
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "127.0.0.1"}
    os.environ["PYSPARK_PYTHON"] = sys.executable
    return {
        "spark.master": "local[2]",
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
        "spark.sql.constraintPropagation.enabled": "false",
        "spark.sql.lightweightPlanChangeValidation": "false",
        "spark.sql.ui.explainMode": "simple",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.driver.memory": "2g",
        "spark.shuffle.compress": "false",
        "spark.broadcast.compress": "false",
        "spark.driver.extraJavaOptions": (
            "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Xmn600m -XX:ReservedCodeCacheSize=256m"
        ),
    }


def local_spark(scratch):
    """A classic session."""
    settings = spark_settings(scratch)
    from pyspark.sql import SparkSession

    return SparkSession.builder.config(map=settings).getOrCreate()


@contextmanager
def local_connect(scratch):
    """A session of a new Spark Connect server."""
    settings, port = spark_settings(scratch), free_port()
    require(find_spec("grpc") and find_spec("grpc_status"), "pyspark[connect]")
    import pyspark
    from pyspark.sql.connect.session import SparkSession

    settings["spark.connect.grpc.binding.address"] = "127.0.0.1"
    settings["spark.connect.grpc.binding.port"] = port
    home = Path(pyspark.__file__).parent
    command = [home / "bin" / "spark-submit", "--class"]
    command += ["org.apache.spark.sql.connect.service.SparkConnectServer"]
    command += [word for name, value in settings.items() for word in ("--conf", f"{name}={value}")]
    log, environment = scratch / "log", os.environ | {"SPARK_HOME": str(home)}
    with (
        log.open("w") as output,
        subprocess.Popen(
            command, cwd=scratch, env=environment, stdout=output, stderr=output
        ) as server,
    ):
        try:
            deadline = time.monotonic() + 120
            while not is_listening(port):
                assert server.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.2)
            session = SparkSession.builder.remote(f"sc://127.0.0.1:{port}").create()
            yield session
            session.stop()
        finally:
            server.terminate()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
