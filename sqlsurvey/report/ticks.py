"""Choose and label the ticks on a plot's axis of estimates."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis


def set_linear_ticks(axes: "Axes", width: float, cell: float) -> None:
    """Put as many ticks as fit in `width` inches, if a character takes `cell` inches."""
    from matplotlib.ticker import MaxNLocator

    low, high = axes.get_xlim()
    widest = max(len(_tick_label(value, high - low)) for value in axes.get_xticks())
    bins = max(2, min(7, int(width / (widest * cell + 0.3))))
    axes.xaxis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(lambda value, _: _tick_label(value, high - low))


def set_percent_ticks(axis: "Axis") -> None:
    """Label the shares on an axis as percents."""
    axis.set_major_formatter(lambda value, _: f"{_tick_label(100 * value, 1)}%")


def set_upright_ticks(axes: "Axes") -> None:
    """Label the ticks of the vertical axis, in a plot of lines."""
    low, high = axes.get_ylim()
    axes.locator_params("y", nbins=6, steps=[1, 2, 5, 10])
    axes.yaxis.set_major_formatter(lambda value, _: _tick_label(value, high - low))


def set_log_ticks(axes: "Axes") -> None:
    """Put ticks at plain ratios such as 0.5, 1 and 2, and not at powers written as such."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    low, high = axes.get_xlim()
    decades = math.log10(high) - math.log10(low)
    axes.xaxis.set_major_locator(
        MaxNLocator(6, steps=[1, 2, 5, 10])
        if decades < 0.9
        else LogLocator(subs=(1, 2, 5))
        if decades < 3
        else LogLocator(numticks=8)
    )
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(lambda value, _: _tick_label(value, 0))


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
