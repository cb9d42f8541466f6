"""Time sqlsurvey at the far ends of its range, and check each answer. See README.md."""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pages
from processes import megabytes

# Importing the cases here would add to the peak memory of every child.
NAMES = ["rows", "more-rows", "logistic", "domains", "strata", "variables", "joint"]


def measure(name: str, scale: float, file: Path | None) -> dict[str, Any]:
    from scale_cases import CASES, logistic_on

    from sqlsurvey import Design, Survey

    # The package imports its parts at the first call, which is not to be timed.
    Survey("SELECT range AS y FROM range(3)", Design(weight=2)).mean("y")
    with tempfile.TemporaryDirectory() as folder:
        case = (
            logistic_on(file) if file and name == "logistic" else CASES[name](scale, Path(folder))
        )
        start = time.perf_counter()
        table = case.call().to_arrow()
        seconds = time.perf_counter() - start
        peak = megabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        case.check(table)
    return {"title": case.title, "rows": case.rows, "seconds": seconds, "peak_mb": peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--scale", type=float, default=1.0, help="shrink every case by this factor, such as 0.01")
    add("--only", nargs="+", choices=NAMES, default=NAMES, help="cases to run")
    add("--file", type=Path, help="a Parquet file for the logistic case, in place of made data")
    add("--publish", nargs="?", type=Path, const=pages.PAGE, help="write into the docs' page")
    options = parser.parse_args()
    if options.file and not options.file.is_file():
        parser.error(f"{options.file} is not a file.")

    results = {}
    for name in options.only:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            results[name] = process.submit(measure, name, options.scale, options.file).result()
        print(results[name], file=sys.stderr)
    rows = [
        [r["title"], f"{r['rows']:,}", f"{pages.figure(r['seconds'])} s", f"{r['peak_mb']:,} MB"]
        for r in results.values()
    ]
    text = pages.table(["Case", "Rows", "Time", "Peak memory"], rows) + "\n\n"
    if {"rows", "more-rows"} <= results.keys():
        growth = results["more-rows"]["seconds"] / results["rows"]["seconds"]
        text += f"Ten times the rows took {growth:.1f} times as long. "
    text += f"Measured on {pages.hardware()}, with DuckDB {version('duckdb')}."
    print(text)
    if options.publish:
        pages.publish(options.publish, "scale", text)


if __name__ == "__main__":
    main()
