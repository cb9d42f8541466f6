"""Draw one estimate as a point or a bar, in the colour and shape of its series."""

import math
from typing import TYPE_CHECKING, Any

from sqlsurvey.report.digits import rounded, significant_places
from sqlsurvey.report.display import ALL
from sqlsurvey.report.panels import Mark, Panel
from sqlsurvey.report.suppression import HIDDEN, MARKS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GREY = "#555555"
FONT_SIZE = 9
CELL = 0.075
"""Inches that a character takes at that size."""
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text options that stop Matplotlib from typesetting a label such as "$10 to $20" as maths."""
PITCH = {"point": 0.115, "bar": 0.17}
"""Inches between the marks of two series on one line."""

# Okabe and Ito's colours suit colour-blind readers, and the shapes survive printing in grey.
_STYLES = [
    ("#0072B2", "o"),
    ("#D55E00", "s"),
    ("#009E73", "^"),
    ("#CC79A7", "v"),
    ("#E69F00", "P"),
    ("#56B4E9", "X"),
]
_SUBTOTAL = ("#222222", "D")


def series_style(panel: Panel, series: int, subtotal: bool = False) -> dict[str, Any]:
    """The colour and marker of one series. Subtotals have their own."""
    summed = panel.series[series] == ALL if panel.series else subtotal
    color, marker = _SUBTOTAL if summed else _STYLES[series]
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
    """The number at the end of a bar. All of a panel's have the same decimal places."""
    if panel.percent:
        return rounded(100 * value, 1).replace("-", "−")
    sizes = [abs(m.estimate) for line in panel.lines for m in line.marks]
    largest = max(size for size in sizes if not math.isnan(size))
    return rounded(value, significant_places(largest, 3) if largest else 0).replace("-", "−")
