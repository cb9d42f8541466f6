"""Time sqlsurvey on PostgreSQL and on Spark, and check it against DuckDB. See docs/engines.md."""

import argparse
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import duckdb
import numpy as np
import pages

from sqlsurvey import Design, Survey
from sqlsurvey.engines.postgres import PostgresSession
from sqlsurvey.engines.spark import SparkSession

VARIABLES = ["y1", "y2", "y3", "y4"]
DESIGN = Design(weight="w", strata="stratum", cluster="psu")
STRATA, CLUSTERS, DOMAINS = 100, 2000, 50
SAMPLE = f"""
    SELECT
        range * {STRATA} // $rows AS stratum,
        range * {CLUSTERS} // $rows AS psu,
        CAST(hash(range, 0) % {DOMAINS} AS INTEGER) AS domain,
        50 + hash(range, 9) % 1000 / 10 AS w,
        {", ".join(f"psu % 7 + hash(range, '{y}') % 100000 / 1000 AS {y}" for y in VARIABLES)}
    FROM range($rows)
"""
PLAIN = f"""
    SELECT domain, {", ".join(f"sum(w * {y}) / sum(w)" for y in VARIABLES)}
    FROM {{frame}} GROUP BY domain
"""
WORKLOADS: dict[str, Callable[[Survey], Any]] = {
    "4 means by 50 domains": lambda survey: survey.mean(VARIABLES, by="domain"),
    "Logistic model of 4 coefficients": lambda survey: survey.regress(
        "y1 > 50 ~ y2 + y3 + y4", family="logistic"
    ),
}


def cluster(scratch: Path) -> Any:
    """Two executors of one core each, in processes of their own, on loopback."""
    import pyspark.sql

    # The workers write under SPARK_HOME, which should not be the installed package.
    (home := scratch / "home").mkdir()
    for name in ("bin", "jars", "python"):
        (home / name).symlink_to(Path(pyspark.__file__).with_name(name))
    (home / "RELEASE").touch()
    os.environ |= {
        "SPARK_HOME": str(home),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_HOSTNAME": "127.0.0.1",
        "SPARK_SCALA_VERSION": "2.13",
        "PYSPARK_PYTHON": sys.executable,
    }
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
        "spark.sql.warehouse.dir": str(scratch / "warehouse"),
        "spark.scheduler.minRegisteredResourcesRatio": "1",
    }
    builder = pyspark.sql.SparkSession.builder.master("local-cluster[2,1,1024]")
    return builder.config(map=settings).getOrCreate()


@dataclass(frozen=True)
class Server:
    title: str
    survey: Callable[[], Survey]
    plain: Callable[[], Any]
    session: Any
    """The class whose `_fetch` and `_records` bring rows to the client."""


@contextmanager
def on_spark(path: str) -> Iterator[Server]:
    with cluster(Path(path).parent) as spark:
        frame = spark.read.parquet(path)
        yield Server(
            f"Spark {spark.version}",
            lambda: Survey(frame, DESIGN),
            lambda: spark.sql(PLAIN, frame=frame).toArrow(),
            SparkSession,
        )


@contextmanager
def on_postgres(path: str) -> Iterator[Server]:
    sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "helpers"))
    from servers import local_postgres

    with local_postgres() as server:
        duckdb.read_parquet(path).to_csv(text := f"{path}.csv", header=False)
        table = server.load(duckdb.sql(f"FROM '{path}' LIMIT 0").to_arrow_table())
        with server.owner.cursor().copy(f"COPY {table} FROM STDIN (FORMAT csv)") as copy:
            copy.write(Path(text).read_bytes())
        server.owner.execute(f"VACUUM ANALYZE {table}")
        yield Server(
            f"PostgreSQL {server.owner.info.server_version // 10000}",
            lambda: Survey(table, DESIGN, connection=server.url),
            lambda: server.owner.execute(PLAIN.format(frame=table)).fetchall(),
            PostgresSession,
        )


SERVERS = {"postgres": (on_postgres, 2_000_000), "spark": (on_spark, 20_000_000)}


def estimates(survey: Survey, workload: str) -> Any:
    with survey:
        return WORKLOADS[workload](survey).to_arrow()


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def measure(server: Server, path: str, workload: str) -> tuple[float, float, int]:
    """The seconds that the estimates and the plain query take, and the rows fetched."""
    fetched: dict[str, int] = {}

    def counting(name: str) -> Any:
        fetch = getattr(server.session, name)

        def counted(session: Any, sql: str) -> Any:
            fetched[sql] = len(rows := fetch(session, sql))
            return rows

        return patch.object(server.session, name, counted)

    # These first calls also warm both queries.
    server.plain()
    with counting("_fetch"), counting("_records"):
        found = estimates(server.survey(), workload)
    expected = estimates(Survey(path, DESIGN), workload)
    for name in {"domain", "estimate", "se", "df", "deff", "n"} & {*expected.column_names}:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9, err_msg=name)
    turns = [
        (seconds(lambda: estimates(server.survey(), workload)), seconds(server.plain))
        for _ in range(3)
    ]
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    return ours, theirs, sum(fetched.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--engine", choices=SERVERS, action="append", help="by default, both")
    add("--rows", type=int, help="the size of the sample")
    add("--publish", nargs="?", type=Path, const=pages.PAGE, help="write into the docs' page")
    options, rows = parser.parse_args(), []
    for opened, size in map(SERVERS.__getitem__, options.engine or SERVERS):
        with tempfile.TemporaryDirectory() as folder:
            path, size = str(Path(folder) / "sample.parquet"), options.rows or size
            duckdb.execute(f"COPY ({SAMPLE}) TO $path", {"rows": size, "path": path})
            with opened(path) as server:
                for workload in WORKLOADS:
                    ours, plain, fetched = measure(server, path, workload)
                    times = [f"{pages.figure(ours)} s", f"{pages.figure(plain)} s"]
                    figures = [*times, pages.figure(ours / plain), f"{fetched:,}"]
                    rows.append([f"{server.title}: {workload}", f"{size:,}", *figures])
    header = ["Workload", "Rows", "sqlsurvey", "Plain `GROUP BY`", "Ratio", "Rows to the client"]
    print(text := pages.table(header, rows))
    if options.publish:
        pages.publish(options.publish, "servers", text)


if __name__ == "__main__":
    main()
