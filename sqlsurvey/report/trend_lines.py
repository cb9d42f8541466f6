"""Draw a panel as lines across the values of a column, such as the years of a trend."""

import math
from typing import TYPE_CHECKING, Any

from sqlsurvey.report.characters import cells
from sqlsurvey.report.marks import CELL, FONT_SIZE, PLAIN, series_style
from sqlsurvey.report.panels import Panel
from sqlsurvey.report.suppression import MARKS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HEIGHT = 2.6
"""Of a panel, in inches."""


def draw_lines(axes: "Axes", panel: Panel, width: float) -> None:
    """Draw a line for each series, with a gap where it has no estimate. `width` is in inches."""
    places = [line.position for line in panel.lines]
    span = max(places) - min(places) or 1
    count = max(len(panel.series), 1)
    for series in range(count):
        style = series_style(panel, series)
        # The series stand a little apart, so that their limits don't hide each other.
        shift = (series - (count - 1) / 2) * span * 0.012
        marks = [next((m for m in own.marks if m.series == series), None) for own in panel.lines]
        values = [mark.estimate if mark else math.nan for mark in marks]
        axes.plot([x + shift for x in places], values, color=style["color"], linewidth=1.6)
        for x, mark in zip((x + shift for x in places), marks, strict=True):
            if mark is None:
                continue
            sign = MARKS.get(mark.flag or "", "")
            look: dict[str, Any] = {"color": style["color"], "fontsize": FONT_SIZE}
            if math.isnan(mark.estimate):
                # Under the axis, where it can't be taken for a point near 0.
                under = axes.get_xaxis_transform()
                axes.text(x, -0.01, sign, transform=under, ha="center", va="top", **look)
                continue
            axes.plot([x, x], [mark.low, mark.high], color=style["color"], linewidth=0.9)
            face = "white" if mark.doubtful else style["color"]
            axes.plot([x], [mark.estimate], markerfacecolor=face, zorder=3, **style)
            if sign:
                axes.annotate(sign, (x, mark.estimate), (4, 3), textcoords="offset points", **look)
    if panel.no_effect is not None:
        axes.axhline(panel.no_effect, color="#555555", linewidth=0.9, zorder=1)

    # Where labels would touch, only some of them are written.
    room = (max(cells(line.label) for line in panel.lines) + 1) * CELL * span / (0.8 * width)
    slanted = len(places) <= 12 and room * (len(places) - 1) > span
    ticks = panel.lines[:1]
    for line in panel.lines[1:]:
        if slanted or line.position - ticks[-1].position >= room:
            ticks.append(line)
    turn: dict[str, Any] = {"rotation": 30, "ha": "right"} if slanted else {}
    axes.set_xticks([t.position for t in ticks], [t.label for t in ticks], **turn, **PLAIN)
    axes.set_xlim(min(places) - 0.07 * span, max(places) + 0.07 * span)
    axes.set_xlabel(panel.scale, fontsize=FONT_SIZE, **PLAIN)
    axes.tick_params(length=0, labelsize=FONT_SIZE, pad=9)
    axes.spines[["left", "right", "top"]].set_visible(False)
    axes.spines["bottom"].set_color("#999999")
    axes.yaxis.grid(True, color="#DADADA", linewidth=0.6)
    axes.set_axisbelow(True)
