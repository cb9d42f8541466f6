"""Draw estimates as points, bars or lines, in the colour and shape of their series."""

import math
from typing import TYPE_CHECKING, Any

from sqlsurvey.report.characters import cells
from sqlsurvey.report.digits import rounded, significant_places
from sqlsurvey.report.labels import ALL
from sqlsurvey.report.plots.panels import Mark, Panel
from sqlsurvey.report.suppression import HIDDEN, MARKS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GREY = "#555555"
FONT_SIZE = 9
CELL = 0.075
"""Inches that a character takes at `FONT_SIZE`."""
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text options that stop Matplotlib from typesetting a label such as "$10 to $20" as maths."""
PITCH = {"point": 0.115, "bar": 0.17}
"""Inches between the marks of two series on one line."""
HEIGHT = 2.6
"""Inches that a panel of lines is high."""

# Okabe and Ito's colours suit colour-blind readers, and the shapes survive printing in grey.
_STYLES = [
    ("#0072B2", "o"),
    ("#D55E00", "s"),
    ("#009E73", "^"),
    ("#CC79A7", "v"),
    ("#E69F00", "P"),
    ("#56B4E9", "X"),
]
_DASHES = ["-", (0, (4, 1)), (0, (1, 1)), (0, (4, 1, 1, 1)), (0, (8, 1)), (0, (2, 2))]
_SUBTOTAL = ("#222222", "D")


def series_style(panel: Panel, series: int, subtotal: bool = False) -> dict[str, Any]:
    """The colour and marker of one series. Subtotals have their own."""
    summed = panel.series[series] == ALL if panel.series else subtotal
    color, marker = _SUBTOTAL if summed else _STYLES[series]
    if panel.kind in ("curve", "steps"):
        return {"color": color, "linestyle": _DASHES[series], "linewidth": 1.5}
    if panel.kind == "bar":
        return {"color": "#888888" if summed else color, "marker": "s", "linestyle": ""}
    return {"color": color, "marker": marker, "markersize": 4 if summed else 5, "linestyle": ""}


def draw_mark(axes: "Axes", panel: Panel, mark: Mark, y: float) -> None:
    """Draw one estimate and its confidence interval at height `y`."""
    style = series_style(panel, mark.series, mark.subtotal)
    color, sign = style["color"], MARKS.get(mark.flag or "", "")
    if math.isnan(mark.estimate):
        text = f"{sign} not shown" if mark.flag in HIDDEN else "no estimate"
        place: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "va": "center"}
        axes.text(0.01, y, text, fontsize=7, style="italic", color=color, **place)
        return
    ends = [mark.estimate if math.isnan(end) else end for end in (mark.low, mark.high)]
    face = "white" if mark.doubtful else color
    if panel.kind == "bar":
        height = PITCH["bar"] * (0.88 if panel.series else 1.15)
        axes.barh(y, mark.estimate, height, color=face, edgecolor=color, linewidth=0.8)
        axes.plot(ends, [y, y], color="#222222", linewidth=0.9, marker="|", markersize=4)
        sign = _figure(panel, mark.estimate) + sign
    else:
        axes.plot(ends, [y, y], color=color, linewidth=1.4, solid_capstyle="butt", marker="")
        axes.plot([mark.estimate], [y], markerfacecolor=face, zorder=3, **style)
    if sign:
        end, offset, side = (ends[0], -4, "right") if mark.estimate < 0 else (ends[1], 4, "left")
        beside: dict[str, Any] = {"textcoords": "offset points", "ha": side, "va": "center"}
        axes.annotate(sign, (end, y), (offset, 0), fontsize=8, **beside)


def _figure(panel: Panel, value: float) -> str:
    """The number at the end of a bar. All bars of a panel have the same decimal places."""
    if panel.percent:
        return rounded(100 * value, 1).replace("-", "−")
    sizes = [abs(m.estimate) for line in panel.lines for m in line.marks]
    largest = max(size for size in sizes if not math.isnan(size))
    return rounded(value, significant_places(largest, 3) if largest else 0).replace("-", "−")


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
    style_upright(axes, panel)


def style_upright(axes: "Axes", panel: Panel) -> None:
    """Set up axes whose estimates are vertical: the name, the grid and any line at no effect."""
    if panel.no_effect is not None:
        axes.axhline(panel.no_effect, color=GREY, linewidth=0.9, zorder=1)
    axes.set_xlabel(panel.scale, fontsize=FONT_SIZE, **PLAIN)
    axes.tick_params(length=0, labelsize=FONT_SIZE, pad=9)
    axes.spines[["left", "right", "top"]].set_visible(False)
    axes.spines["bottom"].set_color("#999999")
    axes.yaxis.grid(True, color="#DADADA", linewidth=0.6)
    axes.set_axisbelow(True)
