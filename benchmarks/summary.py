"""Turn the records of `compare.py` into tables and a chart."""

from pathlib import Path
from typing import Any

from pages import figure, table
from workloads import PEERS, WORKLOADS

Record = dict[str, Any]
NAMES = {"sqlsurvey": "sqlsurvey", "floor": "Floor", "svy": "svy", "R": "R survey"}
CHART = "performance.png"


def pairs(results: Record, tool: str) -> list[tuple[Record, Record]]:
    """Each of a tool's cells, after sqlsurvey's for the same workload and size."""
    cells = {(cell["workload"], cell["tool"], cell["rows"]): cell for cell in results["cells"]}
    return [
        (cells[name, "sqlsurvey", rows], cell)
        for workload in WORKLOADS
        for (name, its_tool, rows), cell in cells.items()
        if (name, its_tool) == (workload, tool) and (name, "sqlsurvey", rows) in cells
    ]


def markdown(results: Record, has_chart: bool) -> str:
    """One screen: a line for each workload."""
    tools = [tool for tool in ("floor", *PEERS) if pairs(results, tool)]
    header = ["Workload", "Rows", "Time", "Memory", *map(_heading, tools)]
    lines = [line for name in WORKLOADS if (line := _line(results, name, tools))]
    notes = [
        "The floor is a plain DuckDB `GROUP BY` of the same columns, with no standard errors. "
        "Where a peer is slow, it and sqlsurvey are both timed on fewer rows, given in brackets. "
        "A dash marks a workload that the peer is not given."
        + f" A [chart]({CHART}) shows the times."
        * has_chart
    ]
    if results["checks"]:
        notes.append(_agreement(results["checks"]))
    versions = "; ".join(text for tool, text in results["versions"].items() if tool != "floor")
    notes.append(f"Measured on {results['hardware']}. Versions: {versions}.")
    return "\n\n".join([table(header, lines), *notes])


def details(results: Record) -> str:
    """A table for each other tool, with its own times and memory."""
    parts = []
    for tool in ("floor", *PEERS):
        if found := pairs(results, tool):
            header = ["Workload", "Rows", "sqlsurvey", NAMES[tool], _heading(tool)]
            header += ["sqlsurvey's memory", f"{NAMES[tool]}'s memory"]
            parts.append(table(header, [_row(*pair) for pair in found]))
    return "\n\n".join(parts)


def _heading(tool: str) -> str:
    return "Times the floor" if tool == "floor" else f"Times as fast as {NAMES[tool]}"


def _line(results: Record, name: str, tools: list[str]) -> list[str]:
    cells = [c for c in results["cells"] if (c["workload"], c["tool"]) == (name, "sqlsurvey")]
    if not cells:
        return []
    largest = max(cells, key=lambda cell: cell["rows"])
    line = [WORKLOADS[name].title, f"{largest['rows']:,}", _time(largest), _memory(largest)]
    for tool in tools:
        text = "not run" if WORKLOADS[name].runs_in(tool) else "–"
        for ours, other in pairs(results, tool):
            if other["workload"] == name:
                text = _ratio(ours, other) or "no result"
                text += f" ({other['rows']:,})" if other["rows"] < largest["rows"] else ""
                text += " **the answers differ**" if other.get("agrees") is False else ""
        line.append(text)
    return line


def _row(ours: Record, other: Record) -> list[str]:
    title = WORKLOADS[ours["workload"]].title
    if other.get("agrees") is False:
        title += " (**the answers differ**)"
    times = [_time(ours), _time(other), _ratio(ours, other)]
    return [title, f"{ours['rows']:,}", *times, _memory(ours), _memory(other)]


def _time(cell: Record) -> str:
    if "over" in cell:
        return f"over {cell['over']:g} s"
    return f"{figure(cell['seconds'])} s" if "seconds" in cell else str(cell["note"])


def _memory(cell: Record) -> str:
    if "note" in cell:
        return ""
    return f"{'at least ' if 'over' in cell else ''}{cell['peak_mb']:,} MB"


def _ratio(ours: Record, other: Record) -> str:
    if "seconds" not in ours or "note" in other:
        return ""
    if other["tool"] == "floor":
        return figure(ours["seconds"] / other["seconds"]) if "seconds" in other else ""
    if "over" in other:
        return f"over {figure(other['over'] / ours['seconds'])}"
    return figure(other["seconds"] / ours["seconds"])


def _agreement(checks: list[Record]) -> str:
    curves = [check for check in checks if check["workload"] == "survival"]
    alike = [check for check in checks if check not in curves]
    sentences = [_largest_differences(alike)] if alike else []
    sentences += [
        "R's survival curve is another estimator, and differs by "
        f"{check['estimate']:.0e} in an estimate and {check['se']:.0e} in a standard error."
        for check in curves
    ]
    return " ".join(sentences)


def _largest_differences(checks: list[Record]) -> str:
    drawn = [check for check in checks if WORKLOADS[check["workload"]].design == "bootstrap"]
    estimate = max(check["estimate"] for check in checks)
    text = (
        f"In {len(checks)} checks on small files, the largest relative difference from a peer is "
        f"{estimate:.0e} in an estimate"
    )
    if errors := [check["se"] for check in checks if check not in drawn]:
        text += f" and {max(errors):.0e} in a standard error"
    if drawn:
        most = max(check["se"] for check in drawn)
        text += f". The bootstrap's standard errors are random, and differ by up to {most:.0%}"
    return text + "."


def chart(results: Record, path: Path) -> None:
    """A panel for each other tool, whose dot is joined to sqlsurvey's at the same size."""
    from matplotlib.figure import Figure

    colours = {"sqlsurvey": "#0072b2", "floor": "#666666", "svy": "#d55e00", "R": "#009e73"}
    panels = {
        tool: drawn
        for tool in (*PEERS, "floor")
        if (drawn := [pair for pair in pairs(results, tool) if _ratio(*pair)])
    }
    heights = [len(drawn) + 1 for drawn in panels.values()] or [1]
    picture = Figure(figsize=(8, 1 + 0.27 * sum(heights)), layout="constrained")
    grid = picture.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    for axes, (tool, drawn) in zip(grid[:, 0], panels.items(), strict=False):
        mine = [ours["seconds"] for ours, _ in drawn]
        theirs = [other.get("over") or other["seconds"] for _, other in drawn]
        places = range(len(drawn))
        axes.hlines(places, mine, theirs, color="#cccccc", zorder=1)
        axes.scatter(mine, places, color=colours["sqlsurvey"], label="sqlsurvey")
        axes.scatter(theirs, places, color=colours[tool], marker="s", label=NAMES[tool])
        for place, pair in enumerate(drawn):
            end = (max(mine[place], theirs[place]), place)
            label = f"{_ratio(*pair)}×"
            axes.annotate(label, end, (7, 0), textcoords="offset points", va="center", size=9)
        labels = [f"{WORKLOADS[c['workload']].title}, {c['rows']:,} rows" for c, _ in drawn]
        axes.set_yticks(places, labels, size=9)
        axes.set(xscale="log", ylim=(len(drawn) - 0.4, -0.6))
        axes.margins(x=0.2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.tick_params(axis="x", labelbottom=True)
        axes.grid(axis="x", color="#eeeeee")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_title(_heading(tool), loc="left", size=10, weight="bold")
        axes.legend(loc=(0.5, 1), ncols=2, frameon=False, fontsize=9, handletextpad=0)
    grid[-1, 0].set_xlabel("Seconds, loading included (log scale)")
    picture.savefig(path, dpi=120)
