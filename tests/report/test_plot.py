"""Plots, read back from Matplotlib's artists."""

import sys

import matplotlib
import pyarrow as pa
import pytest
from matplotlib import pyplot
from support import refused, rows_of, survey_of

from sqlsurvey import QueryError, SurveyError
from sqlsurvey.report import Report, to_axes

pytestmark = pytest.mark.filterwarnings("error")

ROW = {"variable": "y", "statistic": "mean", "df": 9.0, "n": 5, "weighted_n": 50.0, "note": None}
ROW |= {"estimate": 2.0, "ci_low": 1.0, "ci_high": 4.0}


def plot(*changes, keys=("g",)):
    return to_axes(Report(pa.Table.from_pylist([ROW | change for change in changes]), keys))


def labels(axes):
    return [text.get_text() for text in axes.get_yticklabels()]


def marks(axes):
    """From the top: each mark's nearest label, estimate and limits."""
    ticks = {tick.get_loc(): tick.label1.get_text() for tick in axes.yaxis.get_major_ticks()}
    bars = {line.get_ydata()[0]: line.get_xdata() for line in axes.lines if not line.get_marker()}
    points = sorted(line.get_xydata()[0, ::-1].tolist() for line in axes.lines if line.get_marker())
    assert axes.yaxis_inverted()
    return [(ticks[min(ticks, key=lambda t: abs(t - y))], x, *bars[y]) for y, x in points]


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.fixture
def survey():
    table = {"a": [*"xxxx", *[None] * 4], "b": [*"uuvv"] * 2, "y": [1, 3, 5, 7, 2, 4, 6, 12]}
    return survey_of(table, weight=10)


def test_marks_are_the_tables_figures_and_no_setting_changes(survey):
    matplotlib.get_backend()  # Any use of pyplot makes it choose one.
    before = dict(matplotlib.rcParams)
    result = survey.describe("y", by="a")
    axes = result.plot()
    assert axes is axes.figure.axes[0]
    assert axes.figure.number in pyplot.get_fignums()
    for panel, statistic in zip(axes.figure.axes, ["mean", "total"], strict=True):
        rows = [row for row in rows_of(result) if row["statistic"] == statistic]
        assert panel.get_title("left") == f"{statistic.title()} of y"
        assert marks(panel) == [
            (row["a"] or "(missing)", row["estimate"], row["ci_low"], row["ci_high"])
            for row in rows
        ]
    assert axes.get_xlim()[1] < 20 < axes.figure.axes[1].get_xlim()[1]
    assert dict(matplotlib.rcParams) == before


def test_subtotals_differ_from_null_groups(survey):
    result = survey.query("SELECT a, b, avg(y) FROM survey GROUP BY ROLLUP (a, b)")
    axes = result.plot()
    assert legend(axes) == ["u", "v", "(all)"]
    expected = [("x", 2), ("x", 6), ("x", 4), *(("(missing)", y) for y in (3, 9, 6)), ("(all)", 5)]
    assert [mark[:2] for mark in marks(axes)] == expected
    lines = str(result).splitlines()
    assert lines[0] == "Estimates of avg(y)"
    shown = [line.split()[:2] for line in lines if line.startswith("(")]
    assert shown == [*(["(missing)", b] for b in ("u", "v", "(all)")), ["(all)", "(all)"]]
    assert [row["grouping"] for row in rows_of(result) if row["a"] is None] == [0, 0, 1, 3]


def test_order_by_keeps_its_order(survey):
    axes = survey.query("SELECT a, b, avg(y) FROM survey GROUP BY ALL ORDER BY 3").plot()
    assert labels(axes) == ["x, u", "(missing), u", "x, v", "(missing), v"]


def test_levels_quantiles_and_contrasts(survey):
    assert labels(survey.proportion("b").plot()) == ["u", "v"]
    assert legend(survey.quantile("y", [0.75, 0.25], by="b").plot()) == ["q = 0.25", "q = 0.75"]
    gaps = survey.mean("y", by="b").contrast({"gap": {"v": 1, "u": -1}, "u": {"u": 1}}).plot()
    assert (labels(gaps), len(gaps.figure.axes)) == (["gap", "u"], 1)


def test_a_colour_keeps_its_value_where_a_group_lacks_one():
    pairs = [("a", "v"), ("b", "u"), ("b", "v")]
    axes = plot(*({"g": g, "h": h} for g, h in pairs), keys=("g", "h"))
    handles = [handle.get_color() for handle in axes.get_legend().legend_handles]
    names = dict(zip(handles, legend(axes), strict=True))
    assert [names[line.get_color()] for line in axes.lines if line.get_marker()] == [*"vuv"]


def test_many_inner_values_go_under_headings_and_codes_are_named():
    axes = plot(*({"g": g, "h": h} for g in "ab" for h in range(7)), keys=("g", "h"))
    assert labels(axes) == [text for g in "ab" for text in (g, *(f"h = {h}" for h in range(7)))]


def test_what_is_unknown_is_shown_as_such():
    axes = plot(
        {"g": "whole"},
        {"g": "none", "estimate": None, "ci_low": None, "ci_high": None},
        {"g": "half", "ci_low": None},
        {"g": "lone", "ci_low": None, "ci_high": None},
    )
    assert marks(axes) == [("whole", 2, 1, 4), ("half", 2, 2, 4), ("lone", 2, 2, 2)]
    faces = [line.get_markerfacecolor() for line in axes.lines if line.get_marker()]
    assert [face == "white" for face in faces] == [False, True, True]
    assert [text.get_text() for text in axes.texts] == ["no estimate"]
    assert "Hollow" in axes.figure.get_supxlabel()


@pytest.mark.parametrize(("count", "words"), [(50, 1), (3, 60)])
def test_labels_neither_overlap_nor_leave_the_figure(count, words):
    axes = plot(*({"g": "county " * words + str(n)} for n in range(count)))
    axes.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in axes.get_yticklabels()]
    assert [text.split()[-1] for text in labels(axes)] == list(map(str, range(count)))
    assert all(boxes[n].y0 > boxes[n + 1].y1 for n in range(count - 1))
    assert min(box.x0 for box in boxes) >= 0
    assert axes.get_position().width > 0.5


def test_labels_are_never_mathematics():
    bad = r"_$\frac$"  # Matplotlib can't typeset this, and hides what starts so from a legend.
    rows = [{bad: bad, "h": bad + n, "variable": bad + v} for n in "12" for v in "xy"]
    axes = plot(*rows, keys=(bad, "h"))
    axes.figure.draw_without_rendering()
    assert (labels(axes), legend(axes)) == ([bad], [bad + "1", bad + "2"])


def test_what_cannot_be_read_is_refused(survey):
    with refused(QueryError, "401 rows", "400", "where"):
        plot(*({"g": n} for n in range(401)))
    with refused(QueryError, "13 panels"):
        plot(*({"g": 1, "variable": f"y{n}"} for n in range(13)))
    with refused(QueryError, "no rows"):
        survey.query("SELECT b, avg(y) FROM survey GROUP BY b LIMIT 0").plot()
    assert not pyplot.get_fignums()


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with refused(SurveyError, ".[plot]"):
        plot({"g": 1})


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def test_named_contrasts_have_a_legend_with_no_title():
    rows = [{"g": g, "variable": name, "statistic": "contrast"} for g in "xy" for name in "ab"]
    axes = plot(*rows)
    assert (legend(axes), axes.get_legend().get_title().get_text()) == (["a", "b"], "")
