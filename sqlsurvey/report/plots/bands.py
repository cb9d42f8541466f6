"""Draw curves with their bands, and under survival curves the numbers at risk."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

from sqlsurvey.report.characters import cells
from sqlsurvey.report.plots.marks import CELL, FONT_SIZE, PLAIN, series_style, style_upright
from sqlsurvey.report.plots.panels import Line, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 7
_ROW = 12
"""Points from one row of the numbers at risk to the next."""
_FIRST_ROW = 48
"""Points from the axis down to the heading of the numbers at risk."""
_LABEL_CELLS = 24


def draw_bands(axes: "Axes", panel: Panel) -> None:
    """Draw each series, with a gap wherever it has no estimate."""
    if panel.is_log:
        axes.set_yscale("log")
    is_steps = panel.kind == "steps"
    for series in range(max(len(panel.series), 1)):
        style = series_style(panel, series)
        own = [(at.position, m) for at in panel.lines for m in at.marks if m.series == series]
        for is_gap, run in groupby(own, lambda pair: math.isnan(pair[1].estimate)):
            if is_gap:
                continue
            x, y, low, high = zip(*((x, m.estimate, m.low, m.high) for x, m in run), strict=True)
            if is_steps and x[0] == 0 and y[0] < 1:  # Some events came at time 0.
                x, y, low, high = (0, *x), (1, *y), (1, *low), (1, *high)
            drawstyle = "steps-post" if is_steps else "default"
            axes.plot(x, y, drawstyle=drawstyle, marker="." * (len(x) == 1), **style)
            band: dict[str, Any] = {"color": style["color"], "alpha": 0.15}
            axes.fill_between(x, low, high, step="post" if is_steps else None, linewidth=0, **band)
            if is_steps or len(x) == 1:  # The last point's band has no width.
                axes.vlines(x[-1], low[-1], high[-1], linewidth=2, **band)
    axes.margins(x=0.04 if is_steps else 0.01)
    axes.set_ylabel(panel.upright, fontsize=FONT_SIZE, **PLAIN)
    style_upright(axes, panel)
    axes.tick_params("x", length=3, pad=4, color="#999999")


def add_at_risk(axes: "Axes", panel: Panel) -> float:
    """Put ticks at some of the result's times, and the counts under them. Gives the inches used."""
    ticks = _ticks(panel.lines)
    axes.set_xticks([tick.position for tick in ticks])
    names = panel.series or [""]
    look: dict[str, Any] = {"textcoords": "offset points", "fontsize": 8, "va": "center", **PLAIN}
    look["annotation_clip"] = False
    corner: dict[str, Any] = {"xy": (0, 0), "xycoords": "axes fraction", **look}
    axes.annotate("Number at risk (unweighted)", xytext=(0, -_FIRST_ROW), weight="bold", **corner)
    for series, name in enumerate(names):
        down, color = -_FIRST_ROW - _ROW * (series + 1), series_style(panel, series)["color"]
        short = name if cells(name) <= _LABEL_CELLS else f"{name[:12]}…{name[-11:]}"
        axes.annotate(short, xytext=(-16, down), ha="right", color=color, **corner)
        for tick in ticks:
            for mark in (mark for mark in tick.marks if mark.series == series):
                place = (tick.position, 0), (0, down), axes.get_xaxis_transform()
                axes.annotate(mark.at_risk, *place, ha="center", **look)
    return (len(names) + 1.5) * _ROW / 72


def label_room(panel: Panel) -> float:
    """The inches that the names of the numbers at risk take, left of the axes."""
    return min(max(map(cells, panel.series), default=0), _LABEL_CELLS) * CELL


def _ticks(lines: Sequence[Line]) -> list[Line]:
    """The multiples of a round step if the result has them all, or else times spread evenly."""
    by_time, last = {round(line.position, 9): line for line in lines}, lines[-1].position
    if not last:
        return list(lines)
    unit = 10.0 ** math.floor(math.log10(last / _MOST_TICKS))
    # The multiples of 12 and of 3 suit months.
    for step in (unit * n for n in (1, 2, 2.4, 2.5, 3, 3.6, 5, 6, 10, 12, 20, 24, 30)):
        times = [round(n * step, 9) for n in range(int(last / step + 1e-9) + 1)]
        if 3 < len(times) <= _MOST_TICKS and all(time in by_time for time in times):
            return [by_time[time] for time in times]
    ticks = [lines[0]]
    for target in (last * n / 5 for n in range(1, 6)):
        nearest = min(lines, key=lambda line: abs(line.position - target))
        if nearest.position - ticks[-1].position >= last / 8:
            ticks.append(nearest)
    return ticks
