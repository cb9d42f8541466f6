"""Draw a report's estimates and limits with Matplotlib, which is imported when used."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.safe_writing import PathLike, replacing
from sqlsurvey.errors import QueryError, argument, counted, require_choice
from sqlsurvey.report.base import Report
from sqlsurvey.report.characters import cells, printable, wrap
from sqlsurvey.report.labels import constants, grouped_by, limits, title
from sqlsurvey.report.plots.bands import add_at_risk, draw_bands, label_room
from sqlsurvey.report.plots.marks import (
    CELL,
    FONT_SIZE,
    GREY,
    HEIGHT,
    PITCH,
    PLAIN,
    draw_lines,
    draw_mark,
    series_style,
)
from sqlsurvey.report.plots.panels import Panel, forest, panels
from sqlsurvey.report.plots.shapes import curves, subgroups
from sqlsurvey.report.suppression import flag_notes, without_suppressed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_FORMATS = ("png", "svg", "pdf")
_KINDS = ("point", "bar", "line")
_TEXT_LINE = 0.16
"""Inches that a line of text takes. The vertical axis is in inches too."""
_LONGEST_NOTE = 110
"""A heading's line with more characters than this is only referred to in the footnote."""
_LABEL_CELLS = 36
_PANELS_PER_ROW = 3
_TALL = 6
"""A panel taller than this many inches repeats its axis labels at the top."""


def plot_format(path: PathLike) -> str:
    """The image format that the path's suffix names. Raises if Matplotlib is not installed."""
    format = Path(path).suffix.lower().removeprefix(".")
    if format not in _FORMATS:
        raise QueryError(f"A plot is saved as .png, .svg or .pdf, unlike {Path(path).name!r}.")
    require("matplotlib", "A plot", "plot")
    return format


def write_plot(
    report: Report,
    path: PathLike,
    inputs: Iterable[PathLike] = (),
    kind: str = "point",
    percent: bool = False,
) -> None:
    """Save the plot atomically, and never over one of `inputs`. It needs no display."""
    format = plot_format(path)
    report = without_suppressed(report)
    found = _panels(report, kind, percent)
    figure = _draw(report, found, require("matplotlib.figure", "A plot", "plot").Figure())
    with replacing(path, inputs) as temporary:
        figure.savefig(temporary, format=format, dpi=200)


def to_axes(report: Report, kind: str = "point", percent: bool = False) -> "Axes":
    """Draw the report on a new figure, and return the axes of its first panel.

    The figure is made through pyplot, so that notebooks and `show` find it.
    """
    report = without_suppressed(report)
    found = _panels(report, kind, percent)
    return _draw(report, found, require("matplotlib.pyplot", "A plot", "plot").figure()).axes[0]


def _panels(report: Report, kind: str, percent: bool) -> list[Panel]:
    require_choice("kind", kind, _KINDS)
    require_choice("percent", percent, (False, True))
    if report.shape:
        is_survival = report.shape == "survival"
        if kind != "point" or (percent and not is_survival):
            unfit = argument("kind") if kind != "point" else argument("percent")
            raise QueryError("This result has a figure of its own. Leave out " + unfit + ".")
        arrange = subgroups if report.shape == "subgroups" else curves
        return [replace(arrange(report), percent=percent)]
    if not report.model:
        return panels(report, kind, percent)
    if kind != "point" or percent:
        raise QueryError(
            "A model's plot is a forest plot. "
            + argument("kind")
            + " and "
            + argument("percent")
            + " are for its margins."
        )
    return [forest(report)]


def _draw(report: Report, found: Sequence[Panel], figure: "Figure") -> "Figure":
    """Draw the panels, title and notes on `figure`, and size the figure to fit them."""
    labels = [[_wrap_label(line.label, _LABEL_CELLS) for line in panel.lines] for panel in found]
    # Panels are placed side by side only if they all have the same row labels.
    alike = len(labels[0]) > 1 and all(own == labels[0] for own in labels)
    rows = math.ceil(len(found) / _PANELS_PER_ROW) if alike else len(found)
    columns = math.ceil(len(found) / rows)
    longest = max(cells(part) for own in labels for text in own for part in text.split("\n"))
    is_upright = found[0].is_upright
    longest = 10 * columns if is_upright else longest
    panel_width = {1: 4.8, 2: 3.1, 3: 2.6}[columns]
    beside = sum(_column_widths(found[0]))
    if beside:
        panel_width = 3.0
    elif found[0].kind == "steps":
        beside = max(label_room(found[0]) - 0.6, 0)
    width = max(longest * CELL + 0.4 + columns * panel_width + beside, 6)

    panel_rows = [found[row * columns : (row + 1) * columns] for row in range(rows)]
    heights = [
        [HEIGHT] if is_upright else _heights(panel_row, labels[row * columns])
        for row, panel_row in enumerate(panel_rows)
    ]
    grid = figure.add_gridspec(rows, columns, height_ratios=list(map(sum, heights)))
    height = 0.0
    for row, panel_row in enumerate(panel_rows):
        drawn = [figure.add_subplot(grid[row, column]) for column in range(len(panel_row))]
        above = 0.0
        for column, (axes, panel) in enumerate(zip(drawn, panel_row, strict=True)):
            if panel.kind == "line":
                draw_lines(axes, panel, panel_width)
            elif is_upright:
                draw_bands(axes, panel)
            else:
                _set_up_axes(axes, panel, labels[row * columns], heights[row], labelled=not column)
                _draw_estimates(axes, panel, heights[row])
            above = max(
                above, _add_ticks_and_legend(axes, panel, panel_width, sum(heights[row]) > _TALL)
            )
            height += add_at_risk(axes, panel) if panel.kind == "steps" else 0
            height += _add_columns(axes, panel, heights[row]) if panel.columns else 0
        if len(found) > 1:
            above += max(
                _add_title(*pair, panel_width, above) for pair in zip(drawn, panel_row, strict=True)
            )
        height += sum(heights[row]) + above + 0.4 + 0.2 * bool(panel_row[0].scale)

    heading = _wrap_label(_title(report, found), int(width / 0.115))
    notes = [_wrap_label(note, int(width / 0.066)) for note in _notes(report, found)]
    footer = "\n".join(notes)
    left: dict[str, Any] = {"x": 0.1 / width, "ha": "left", **PLAIN}
    figure.suptitle(heading, fontsize=12, fontweight="bold", **left)
    figure.supxlabel(footer, fontsize=8, color=GREY, **left)
    height += 0.22 * _line_count(heading) + 0.135 * _line_count(footer) + 0.3
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.07, hspace=0, wspace=0.03)
    return figure


def _wrap_label(text: str, width: int) -> str:
    """Wrap text to at most three lines.

    Longer text loses its middle, since long labels often differ only at their ends.
    """
    lines = wrap(text, width)
    if len(lines) > 3:
        lines = [*lines[:2], "…" + wrap(text[::-1], width - 1)[0][::-1]]
    return "\n".join(lines)


def _line_count(text: str) -> int:
    return text.count("\n") + 1


def _heights(panel_row: Sequence[Panel], labels: Sequence[str]) -> list[float]:
    """The height in inches of each labelled line in a row of panels."""
    series = max(len(panel.series) for panel in panel_row)
    padding = 0.16 if len(labels) <= 15 else 0.03
    return [
        max(
            _line_count(text) * _TEXT_LINE,
            series * PITCH[panel_row[0].kind] + 0.04 if line.marks else 0,
        )
        + padding
        for line, text in zip(panel_row[0].lines, labels, strict=True)
    ]


def _middles(heights: Sequence[float]) -> list[float]:
    return [end - own / 2 for end, own in zip(accumulate(heights), heights, strict=True)]


def _set_up_axes(
    axes: "Axes", panel: Panel, labels: list[str], heights: list[float], labelled: bool
) -> None:
    """Set up a panel's axes: its row labels, the stripes behind alternate rows, and the grid."""
    middles = _middles(heights)
    axes.set_ylim(sum(heights), 0)
    axes.set_yticks(middles, labels, fontsize=FONT_SIZE, **PLAIN)
    lines, striped = panel.lines, True
    for line, text, y, own in zip(lines, axes.get_yticklabels(), middles, heights, strict=True):
        if line.is_subheading:
            text.set_fontstyle("italic")
        elif line.is_heading or line.is_term:
            text.set_fontweight("bold")
        if striped and not line.is_heading and panel.kind != "bar":
            axes.axhspan(y - own / 2, y + own / 2, color="#F2F2F2", linewidth=0, zorder=0)
        striped = not striped or line.is_heading
    axes.tick_params(length=0, labelsize=FONT_SIZE, pad=5, labelleft=labelled)
    axes.spines[["left", "right", "top"]].set_visible(False)
    axes.spines["bottom"].set_color("#999999")
    axes.yaxis.grid(False)
    axes.xaxis.grid(True, color="#DADADA", linewidth=0.6)
    axes.set_axisbelow(True)


def _draw_estimates(axes: "Axes", panel: Panel, heights: list[float]) -> None:
    """Draw all of a panel's estimates, and for comparisons a line at no effect."""
    if panel.is_log:
        axes.set_xscale("log")
    axes.set_xlabel(panel.scale, fontsize=FONT_SIZE, **PLAIN)
    for line, middle in zip(panel.lines, _middles(heights), strict=True):
        if line.is_reference:
            axes.plot([panel.no_effect or 0], [middle], color=GREY, marker="s", markersize=3.5)
        for mark in line.marks:
            place = mark.series - (len(panel.series) - 1) / 2 if panel.series else 0
            draw_mark(axes, panel, mark, middle + place * PITCH[panel.kind])
    if panel.kind == "bar":
        axes.margins(x=0.16)  # Room for the figures at the bars' ends.
    if panel.no_effect is not None:
        axes.axvline(panel.no_effect, color=GREY, linewidth=0.9, zorder=1)
    if all(math.isnan(mark.estimate) for line in panel.lines for mark in line.marks):
        axes.set_xticks([])
        axes.set_xticks([], minor=True)


def _column_widths(panel: Panel) -> list[float]:
    """The inches that each column of printed figures takes."""
    return [
        max(map(cells, [*name.split("\n"), *(line.texts[i] for line in panel.lines)])) * CELL + 0.15
        for i, name in enumerate(panel.columns)
    ]


def _add_columns(axes: "Axes", panel: Panel, heights: list[float]) -> float:
    """Print the figures right of the marks, and return the inches that their headings take."""
    look: dict[str, Any] = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points"}
    look |= {"fontsize": FONT_SIZE, "ha": "right", "annotation_clip": False, **PLAIN}
    for i, end in enumerate(accumulate(_column_widths(panel))):
        axes.annotate(panel.columns[i], (1, 0), (72 * end, 2), va="bottom", weight="bold", **look)
        for line, y in zip(panel.lines, _middles(heights), strict=True):
            axes.annotate(line.texts[i], (1, y), (72 * end, 0), va="center", **look)
    return 2 * _TEXT_LINE


def _add_ticks_and_legend(axes: "Axes", panel: Panel, panel_width: float, tall: bool) -> float:
    """Add a panel's ticks and legend, and return the inches that they take above it."""
    from matplotlib.lines import Line2D
    from matplotlib.transforms import offset_copy

    if panel.is_upright:
        if panel.is_log:
            _set_log_ticks(axes.yaxis)
        else:
            _set_upright_ticks(axes)
        if panel.kind != "line":
            _set_linear_ticks(axes, panel_width)
    elif len(axes.get_xticks()):
        if panel.is_log:
            _set_log_ticks(axes.xaxis)
        else:
            _set_linear_ticks(axes, panel_width)
    if panel.percent:
        _set_percent_ticks(axes.yaxis if panel.is_upright else axes.xaxis)
    axes.tick_params(labeltop=tall)
    above = 0.22 * tall
    if panel.series:
        is_dashed = panel.kind in ("curve", "steps")
        texts = [_wrap_label(text, int(panel_width / CELL) - 6) for text in panel.series]
        each = max(cells(part) for text in texts for part in text.split("\n")) * CELL + 0.4
        each += 0.15 * is_dashed
        rows = math.ceil(len(texts) / max(1, int(panel_width / each)))
        name = _wrap_label(panel.legend, int(panel_width / CELL))
        legend = axes.legend(
            [Line2D([], [], **series_style(panel, number)) for number in range(len(texts))],
            texts,
            title=name,
            ncols=math.ceil(len(texts) / rows),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            bbox_transform=offset_copy(axes.transAxes, axes.get_figure(root=True), y=above),
            alignment="left",
            frameon=False,
            fontsize=FONT_SIZE,
            title_fontsize=FONT_SIZE,
            borderaxespad=0,
            handlelength=2.2 if is_dashed else 1,
            handletextpad=0.3,
            columnspacing=1.2,
            labelspacing=0.25,
        )
        for text in (legend.get_title(), *legend.get_texts()):
            text.set(**PLAIN)
        legend.get_title().set_color(GREY)
        above += legend.get_window_extent().height / axes.figure.dpi
    return above


def _add_title(axes: "Axes", panel: Panel, panel_width: float, above: float) -> float:
    """Add a panel's title `above` inches over it, and return the title's height in inches."""
    name, pad = _wrap_label(panel.title, int(panel_width / 0.095)), 72 * above + 5
    axes.set_title(name, loc="left", y=1, pad=pad, fontsize=10, fontweight="bold", **PLAIN)
    return 0.18 * _line_count(name) + 0.07


def _title(report: Report, found: Sequence[Panel]) -> str:
    same = constants(report.table)
    several = "Estimates" if report.wide else title(report, same.get("statistic"), None)
    return (found[0].title if len(found) == 1 else several) + grouped_by(report)


def _notes(report: Report, found: Sequence[Panel]) -> list[str]:
    marks = [mark for panel in found for line in panel.lines for mark in line.marks]
    notes = [limits(report, constants(report.table).get("df")), *map(_short, report.heading)]
    notes += [printable(f"{mark} {note}") for mark, note in flag_notes(report)]
    if any(mark.doubtful and not math.isnan(mark.estimate) for mark in marks):
        sign = "No band" if found[0].upright else "Hollow marks"
        notes.append(f"{sign}: a limit is unknown. See the table's notes.")
    if found[0].kind == "steps":
        times = counted(len(report.table[report.keys[-1]].unique()), "time")
        notes.append(f"Steps: survival is estimated at {times}, and drawn level in between")
    return notes


def _short(line: str) -> str:
    """A line of the heading. A long one keeps only its first word: half a condition misleads."""
    if len(line := printable(line)) <= _LONGEST_NOTE:
        return line
    first_word = line.split(" ")[0][:_LABEL_CELLS]
    return f"{first_word.removesuffix(':')}: as in the table's heading"


def _set_linear_ticks(axes: "Axes", width: float) -> None:
    """Put as many ticks on the horizontal axis as fit in `width` inches."""
    from matplotlib.ticker import MaxNLocator

    low, high = axes.get_xlim()
    widest = max(len(_tick_label(value, high - low)) for value in axes.get_xticks())
    bins = max(2, min(7, int(width / (widest * CELL + 0.3))))
    axes.xaxis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(lambda value, _: _tick_label(value, high - low))


def _set_percent_ticks(axis: "Axis") -> None:
    """Label the shares on an axis as percents."""
    axis.set_major_formatter(lambda value, _: f"{_tick_label(100 * value, 1)}%")


def _set_upright_ticks(axes: "Axes") -> None:
    """Label the ticks of the vertical axis, in a plot of lines."""
    low, high = axes.get_ylim()
    axes.locator_params("y", nbins=6, steps=[1, 2, 5, 10])
    axes.yaxis.set_major_formatter(lambda value, _: _tick_label(value, high - low))


def _set_log_ticks(axis: "Axis") -> None:
    """Put ticks at plain ratios such as 0.5, 1 and 2, and not at 10⁰ and 10¹."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    low, high = axis.get_view_interval()
    decades = math.log10(high) - math.log10(low)
    axis.set_major_locator(
        MaxNLocator(6, steps=[1, 2, 5, 10])
        if decades < 0.9
        else LogLocator(subs=(1, 2, 5))
        if decades < 3
        else LogLocator(numticks=8)
    )
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: _tick_label(value, 0))


def _tick_label(value: float, span: float) -> str:
    """A tick label that is complete in itself, so the axis needs no offset or multiplier."""
    if abs(value) < 1e-9 * span:
        return "0"  # Steps of 0.1 miss it by a rounding error.
    text = f"{value:,.13g}"
    for size, letter in ((1e12, "T"), (1e9, "B"), (1e6, "M")):
        if size <= abs(value) < 1e15:
            text = min(text, f"{value / size:.13g}{letter}", key=len)
            break
    return text.replace("-", "−")
