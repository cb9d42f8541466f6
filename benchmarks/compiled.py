"""Time a compiled query against the floor: a plain GROUP BY over the same columns.

Usage: python benchmarks/compiled.py [FILE.parquet]

With no file it makes the clustered sample of `samples.py`. The query takes 4 means by 50 states.
"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import duckdb
import samples

from sqlsurvey import Design, Survey, compile_sql
from sqlsurvey.engines.templates import literal

ROWS = 10_000_000
RUNS = 7


def seconds(sql: str) -> tuple[float, float]:
    """The time on the clock and the processor's time, on a new connection."""
    clock, processor = time.perf_counter(), time.process_time()
    with duckdb.connect() as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.execute(sql).fetchall()
    return time.perf_counter() - clock, time.process_time() - processor


def main(path: Path) -> None:
    variables = duckdb.read_parquet(str(path)).columns[-4:]
    survey = Survey(path, Design(weight="w", strata="stratum", cluster="psu"))
    figures = ", ".join(f"avg({y}), se(avg({y})), ci_low(avg({y}))" for y in variables)
    sums = ", ".join(f"sum(w * {y}::DOUBLE)" for y in variables)
    queries = {
        "floor": f"""SELECT state, sum(w), {sums}, max(stratum), max(psu)
            FROM read_parquet({literal(str(path))}) GROUP BY ALL""",
        "compiled": compile_sql(f"SELECT state, {figures} FROM s GROUP BY state", s=survey),
    }
    # They take turns, so that a busy moment slows both.
    runs = [[seconds(sql) for sql in queries.values()] for _ in range(RUNS)]
    for kind, title in enumerate(("clock", "processor")):
        floor, compiled = (statistics.median(run[n][kind] for run in runs) for n in range(2))
        print(f"{title}: {compiled:.2f} s, which is {compiled / floor:.2f} times {floor:.2f} s")


if __name__ == "__main__":
    if sys.argv[1:]:
        main(Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as folder:
            main(samples.saved(samples.clustered(ROWS), Path(folder, "clustered.parquet")))
