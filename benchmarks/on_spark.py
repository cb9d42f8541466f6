"""Time sqlsurvey on two Spark executors, and check it against DuckDB. See docs/spark.md."""

import argparse
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import duckdb
import numpy as np
import pages
import pyspark
from pyspark.sql import SparkSession

from sqlsurvey import Design, Survey
from sqlsurvey.engines import spark as engine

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


def cluster(scratch: Path) -> SparkSession:
    """Two executors of one core each, in processes of their own, on loopback."""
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
    return SparkSession.builder.master("local-cluster[2,1,1024]").config(map=settings).getOrCreate()


def estimates(source: Any, workload: str) -> Any:
    with Survey(source, DESIGN) as survey:
        return WORKLOADS[workload](survey).to_arrow()


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def measure(spark: SparkSession, path: str, workload: str) -> tuple[float, float, int]:
    """The seconds that the estimates and the plain query take, and the rows fetched."""
    frame, fetched, fetch = spark.read.parquet(path), [], engine.SparkSession._fetch

    def counted(session: Any, sql: str) -> Any:
        fetched.append(len(table := fetch(session, sql)))
        return table

    def plain() -> Any:
        return spark.sql(PLAIN, frame=frame).toArrow()

    # These first calls also warm both queries.
    plain()
    with patch.object(engine.SparkSession, "_fetch", counted):
        found, expected = estimates(frame, workload), estimates(path, workload)
    for name in {"domain", "estimate", "se", "df", "deff", "n", "weighted_n"} & {
        *expected.column_names
    }:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9, err_msg=name)
    turns = [(seconds(lambda: estimates(frame, workload)), seconds(plain)) for _ in range(3)]
    print(turns, file=sys.stderr)
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    return ours, theirs, sum(fetched)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add, page = parser.add_argument, pages.PAGE.with_name("spark.md")
    add("--rows", type=int, default=20_000_000, help="the size of the sample")
    add("--publish", nargs="?", type=Path, const=page, help="write into the docs' page")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "sample.parquet")
        duckdb.execute(f"COPY ({SAMPLE}) TO $path", {"rows": options.rows, "path": path})
        with cluster(Path(folder)) as spark:
            measured = {workload: measure(spark, path, workload) for workload in WORKLOADS}
    rows = []
    for workload, (ours, plain, fetched) in measured.items():
        times = [f"{pages.figure(ours)} s", f"{pages.figure(plain)} s", pages.figure(ours / plain)]
        rows.append([workload, f"{options.rows:,}", *times, f"{fetched:,}"])
    header = ["Workload", "Rows", "sqlsurvey", "Plain `GROUP BY`", "Ratio", "Rows to the driver"]
    text = pages.table(header, rows)
    text += (
        "\n\nBoth are set beside the same `GROUP BY`, of the four means. "
        "The results agree with DuckDB's to 1e-9. Times are the median of three warm runs. "
        f"Measured on {pages.hardware()}, with Spark {pyspark.__version__}."
    )
    print(text)
    if options.publish:
        pages.publish(options.publish, "spark", text)


if __name__ == "__main__":
    main()
