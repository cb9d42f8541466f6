"""How often 95% limits hold the true value, and tests reject a true hypothesis, on each design.

    python benchmarks/coverage.py [--rows WORD ...] [--designs NAME ...] [--samples N]

It prints Markdown, and exits with 1 if a cell is out of bounds for no reason that
`grid/shared_limits.py` gives. `docs/coverage.md` describes the method.
"""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from math import isnan
from multiprocessing import get_context
from pathlib import Path

import pages
from grid.designs import SCHEMES
from grid.rows import ROWS, SECTIONS
from grid.running import SAMPLES, Cell, measure, verdict
from grid.shared_limits import SHARED_LIMITS

Grid = dict[str, dict[str, Cell]]
"""Cells by design and row."""


def shown(row: str, design: str, cell: Cell | None) -> str:
    if cell is None:
        return "–"
    text = f"{100 * (1 - cell.misses if ROWS[row].truth else cell.misses):.1f}"
    text = text if cell.claims else "null"
    text += "" if isnan(cell.ratio) else f" ({cell.ratio:.2f})"
    found = verdict(row, design, cell)
    text = f"**{text}**" if found == "fault" else text + found
    nulls = round(100 * (1 - cell.claims / cell.samples))
    return text + f" [{nulls}]" * bool(nulls)


def markdown(grid: Grid, samples: int) -> str:
    parts = []
    for heading, rows in SECTIONS.items():
        lines = [
            [
                row.title + f", {row.most} samples" * (samples > (row.most or samples)),
                *(shown(row.title, design, cells.get(row.title)) for design, cells in grid.items()),
            ]
            for row in rows
            if any(row.title in cells for cells in grid.values())
        ]
        if lines:
            parts.append(pages.table([heading, *grid], lines))
    marks = [f"- {one.mark} {one.reason}" for one in SHARED_LIMITS if one.mark in "".join(parts)]
    count = sum(map(len, grid.values()))
    summary = f"{count} cells of {samples:,} samples. Out of bounds, in bold: {len(faults(grid))}."
    return "\n\n".join(filter(None, [*parts, "\n".join(marks), summary]))


def faults(grid: Grid) -> list[str]:
    return [
        f"{row} on {design}"
        for design, cells in grid.items()
        for row, cell in cells.items()
        if verdict(row, design, cell) == "fault"
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--rows", nargs="+", default=[""], metavar="WORD", help="rows whose titles start so")
    add("--designs", nargs="+", choices=list(SCHEMES), default=list(SCHEMES))
    add("--samples", type=int, default=SAMPLES, help="for each cell")
    add("--alone", type=int, default=1, help="how many of them to check on their own")
    add("--publish", nargs="?", type=Path, const=pages.PAGE.with_name("coverage.md"))
    given = parser.parse_args()
    starts = [word.lower() for word in given.rows]
    if unknown := [w for w in starts if not any(title.lower().startswith(w) for title in ROWS)]:
        parser.error(f"no row starts with {unknown[0]!r}. The rows are: {'; '.join(ROWS)}")
    if given.samples < 50:
        parser.error("--samples must be 50 or more")

    titles = [title for title in ROWS if title.lower().startswith(tuple(starts))]
    work = partial(measure, titles=titles, samples=given.samples, alone=given.alone)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Each process has a core of its own.
    processes = min(len(given.designs), os.cpu_count() or 1)
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        grid = dict(zip(given.designs, pool.map(work, given.designs), strict=True))
    text = markdown(grid, given.samples)
    print(text)
    if given.publish:
        pages.publish(given.publish, "coverage", text)
    if found := faults(grid):
        sys.exit(f"Out of bounds: {'; '.join(found)}.")


if __name__ == "__main__":
    main()
