"""The plots, prints and finished tables of survival curves, a model's curves and its subgroups."""

import numpy as np
import pytest
from matplotlib import pyplot
from support import refused, rows_of, survey_of

from sqlsurvey import QueryError, stack

# Group a's curve is 3/4 at time 2, and 3/8 at time 6.
SMALL = {"t": [2, 4, 6, 8, 1, 3, 9], "e": [1, 0, 1, 0, 1, 1, 0], "g": [*"aaaabbb"]}
N = np.arange(120)
LARGE = {"t": N * 37 % 23 + 1, "e": N % 5 > 0, "x": N * 7 % 11, "g": N % 2, "k": N % 7 % 3}


@pytest.fixture(autouse=True)
def closed_figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def model():
    return survey_of(LARGE, weight=10).regress("Surv(t, e) ~ x + C(k)", family="cox")


def texts(axes):
    return [text.get_text() for text in axes.texts if text.get_text()]


def test_steps_start_at_one_with_the_numbers_at_risk_beneath():
    axes = survey_of(SMALL, weight=10).survival("t", "e", by="g", times=[2, 4, 6]).plot()
    assert axes.lines[0].get_drawstyle() == "steps-post"
    np.testing.assert_allclose(
        axes.lines[0].get_xydata(), [[0, 1], [2, 0.75], [4, 0.75], [6, 0.375]]
    )
    assert list(axes.get_xticks()) == [0, 2, 4, 6]
    assert texts(axes)[1:] == [*"a4432", *"b3211"]


def test_ticks_are_among_the_results_times():
    axes = survey_of(SMALL, weight=10).survival("t", "e", times=[1, 3, 7]).plot()
    assert list(axes.get_xticks()) == [0, 1, 3, 7]
    assert texts(axes)[1:] == [*"7752"]


def test_a_suppressed_curve_is_not_drawn():
    rule = {"suppress": "n < 4"}
    curves = survey_of(SMALL, weight=10).survival("t", "e", by="g", times=[2, 6], reliability=rule)
    axes = curves.plot()
    assert [list(line.get_ydata()) for line in axes.lines[1:]] == [[1]]
    assert texts(axes)[-4:] == ["b*", "3", "*", "*"]


def test_a_survival_table_has_its_counts_and_no_noise(tmp_path):
    curve = survey_of(SMALL, weight=10).survival("t", "e", where="g = 'a'", times=6)
    assert "log-log" in repr(curve)
    assert "time estimate se ci_low ci_high at_risk events" in " ".join(repr(curve).split())
    curve.write(tmp_path / "a.tex")
    assert all(text in (tmp_path / "a.tex").read_text() for text in ("At risk", "37.5"))


def test_a_curve_of_ratios_has_a_log_axis(model):
    slope = rows_of(model)[0]["estimate"]
    curve = model.curve("x", [1, 5, 9], ref=5).exp()
    axes = curve.plot()
    np.testing.assert_allclose(axes.lines[0].get_ydata(), np.exp(slope * np.array([-4, 0, 4])))
    assert (axes.get_yscale(), axes.get_ylabel()) == ("log", "Hazard ratio (log scale)")
    assert list(axes.lines[1].get_ydata()) == [1, 1]
    assert len(stack({"a": curve, "b": curve}, "model").plot().lines) == 3
    with refused(QueryError, "kind"):
        curve.plot("bar")


def test_subgroups_print_their_counts_once_and_their_test(model):
    found = model.subgroups("k", "g").exp()
    axes, rows = found.plot(), rows_of(found)
    assert [text.get_text() for text in axes.get_yticklabels()] == [*"g012112"]
    assert texts(axes)[:6] == ["n", "60", "60", "Events", "48", "48"]
    assert texts(axes)[7] == "{estimate:.2f} ({ci_low:.2f}, {ci_high:.2f})".format(**rows[0])
    assert texts(axes)[-1] == f"{rows[0]['p_interaction']:.3f}"
    assert repr(found).startswith("Hazard ratios for k (vs 0) in subgroups")


def test_a_suppressed_subgroup_has_no_mark_or_figures(tmp_path):
    survey, rule = survey_of(LARGE, weight=10), {"suppress": "n < 40"}
    found = survey.regress("t ~ x", reliability=rule).subgroups("x", "k")
    axes = found.plot()
    drawn = [line.get_xdata()[0] for line in axes.lines if line.get_marker() == "o"]
    assert drawn == [rows_of(found)[0]["estimate"]]
    assert texts(axes).count("*") == 2


def test_the_flow_of_exclusions():
    cohort = survey_of(SMALL, weight=10).subset({"Late": "t > 2", "In a": "g = 'a'"})
    last = [" ".join(line.split()) for line in repr(cohort.check()).splitlines()[-3:]]
    assert last == ["In the design 7", "Late 2 5", "In a 2 3"]


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_quantile_groups_are_written_with_their_labels(tmp_path, suffix):
    import pyreadstat

    survey_of(SMALL, weight=10).ntile("t", 2, name="half").write(path := tmp_path / f"a.{suffix}")
    labels = getattr(pyreadstat, f"read_{suffix}")(path)[1].variable_value_labels
    assert labels == {"half": {1: "1 (≤ 4)", 2: "2 (> 4)"}}
