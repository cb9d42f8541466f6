"""Time sqlsurvey beside a plain DuckDB query, svy and R survey. See README.md."""

import argparse
import json
import math
import os
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pages
import summary
from agreement import agrees, differences
from processes import Worker
from summary import NAMES, Record
from turns import Entrant, take_turns
from workloads import FULL, PEERS, TABLES, WORKLOADS

CHECKED_ROWS = 10_000
WORKERS = Path(__file__).resolve().parent / "workers"


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--rows", type=int, default=FULL, help="the most rows in any made file")
    add("--table", choices=TABLES, default="compare", help="the table whose workloads are run")
    add("--only", nargs="+", choices=WORKLOADS, help="some of that table's workloads")
    add("--tools", nargs="*", choices=NAMES, default=list(NAMES), help="sqlsurvey always runs")
    add("--data", type=Path, help="keep the data in this folder, for later runs")
    add("--output", type=Path, default=Path("benchmark-results"), help="a folder for the results")
    add("--resume", action="store_true", help="keep the results of workloads that are not run")
    add("--svy-python", default=sys.executable, help="a Python that has svy")
    add("--rscript", default="Rscript", help="an Rscript with survey, data.table and jsonlite")
    add("--limit", type=float, default=60, help="seconds for a run; 5 times this at full size")
    add("--seconds", type=float, default=2, help="about how long to repeat a run for")
    add("--publish", nargs="?", type=Path, const=pages.PAGE, help="write into the docs' page")
    options = parser.parse_args()
    options.only = options.only or list(TABLES[options.table])
    if others := [name for name in options.only if name not in TABLES[options.table]]:
        parser.error(f"{others[0]} is not in --table {options.table}.")
    return options


def worker(tool: str, options: argparse.Namespace) -> Worker:
    if tool == "R":
        return Worker([options.rscript, str(WORKERS / "with_survey.R")])
    python = options.svy_python if tool == "svy" else sys.executable
    return Worker([python, str(WORKERS / f"with_{tool}.py")])


def check(peer: str, options: argparse.Namespace) -> list[Record]:
    """Stop unless the peer gives sqlsurvey's numbers on small files."""
    checks = []
    with worker("sqlsurvey", options) as ours, worker(peer, options) as theirs:
        for name in options.only:
            workload = WORKLOADS[name]
            if not workload.runs_in(peer):
                continue
            rows, like_peer = workload.size(peer, CHECKED_ROWS), workload.conventions.get(peer, {})
            tables = [
                process.run(workload.job(tool, rows, options.data) | like_peer)["table"]
                for tool, process in (("sqlsurvey", ours), (peer, theirs))
            ]
            found = differences(*tables)
            print(f"check {name}, {peer}: {found}", file=sys.stderr)
            if not agrees(found, *workload.tolerances):
                raise SystemExit(f"{peer} and sqlsurvey disagree on {name}.")
            checks.append({"workload": name, "tool": peer, **found})
    return checks


def measure(name: str, tools: list[str], rows: int, options: argparse.Namespace) -> list[Record]:
    """A cell for each tool. The first is sqlsurvey, whose answer the peers' must match."""
    workload = WORKLOADS[name]
    jobs = {tool: workload.job(tool, rows, options.data) for tool in tools}
    with ExitStack() as stack:
        entrants = {t: Entrant(stack.enter_context(worker(t, options)), jobs[t]) for t in jobs}
        limit = options.limit * (5 if rows == FULL else 1)
        take_turns(list(entrants.values()), limit, options.seconds)
    ours, cells = entrants["sqlsurvey"].answer.get("table"), []
    for tool, entrant in entrants.items():
        cell: Record = {"workload": name, "tool": tool, "rows": rows, **entrant.result()}
        cell |= {"peak_mb": entrant.worker.peak_mb, "versions": entrant.worker.versions}
        if (table := cell.pop("table", None)) and ours and tool != "sqlsurvey":
            cell["differences"] = differences(ours, table)
            estimate, se = workload.tolerances
            # Under different conventions, only the estimates can be compared.
            se = math.inf if tool in workload.conventions else se
            cell["agrees"] = agrees(cell["differences"], estimate, se)
        cells.append(cell)
    return cells


def run(options: argparse.Namespace) -> Record:
    saved, start = options.output / f"{options.table}.json", time.monotonic()
    results: Record = {"hardware": pages.hardware(), "versions": {}, "checks": [], "cells": []}
    if options.resume:
        results = json.loads(saved.read_text())
        for part in ("checks", "cells"):
            results[part] = [old for old in results[part] if old["workload"] not in options.only]
    for peer in PEERS:
        if peer in options.tools:
            results["checks"] += check(peer, options)
    tools = [tool for tool in NAMES if tool in (*options.tools, "sqlsurvey")]
    for name in options.only:
        workload = WORKLOADS[name]
        sizes = {t: workload.size(t, options.rows) for t in tools if workload.runs_in(t)}
        for rows in sorted(set(sizes.values()), reverse=True):
            alike = [tool for tool in sizes if tool == "sqlsurvey" or sizes[tool] == rows]
            for cell in measure(name, alike, rows, options):
                results["versions"][cell["tool"]] = cell.pop("versions")
                brief = {key: cell[key] for key in cell if key != "runs"}
                print(f"after {time.monotonic() - start:.0f} s: {brief}", file=sys.stderr)
                results["cells"].append(cell)
                saved.write_text(json.dumps(results, indent=1))
    return results


def main() -> int:
    options = parse()
    options.output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["TMPDIR"] = scratch  # A worker is killed, and can't tidy up after itself.
        options.data = options.data or Path(scratch)
        results = run(options)
    has_chart = options.table == "compare"
    text = summary.markdown(results, has_chart)
    print(text)
    (options.output / f"{options.table}.md").write_text(text + "\n", "utf-8")
    details = options.output / f"{options.table}-details.md"
    details.write_text(summary.details(results) + "\n", "utf-8")
    if has_chart:
        summary.chart(results, options.output / summary.CHART)
    if options.publish:
        pages.publish(options.publish, options.table, text)
    if options.publish and has_chart:
        picture = (options.output / summary.CHART).read_bytes()
        options.publish.with_name(summary.CHART).write_bytes(picture)
    faults = [c for c in results["cells"] if c.get("agrees") is False or c.get("note") == "failed"]
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
