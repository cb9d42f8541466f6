"""A model's print, notebook table and forest plot. Saturated models give figures by arithmetic."""

import math
import pickle
import re
from xml.etree import ElementTree

import pandas
import pyreadstat
import pytest
from matplotlib import pyplot
from support import refused, rows_of, survey_of, survey_warnings

from sqlsurvey import Design, QueryError, Source, Survey
from sqlsurvey.report import to_text
from sqlsurvey.report.model_terms import term_rows

# The odds of y are 1/3 in a, 1 in b and 3 in c. The last row has no y.
TABLE = {
    "g": [*"aaaabbbbcccc" * 2, "a"],
    "y": [*[1, 0, 0, 0, 1, 1, 0, 0, 1, 1, 1, 0] * 2, None],
    "k": [*[1, 1, 2, 3, 1, 2, 2, 3, 1, 2, 3, 3] * 2, 1],
    "d": [*"u" * 12, *"v" * 13],
    "x": [n * 7 % 11 for n in range(25)],
}


@pytest.fixture(scope="module")
def survey():
    return survey_of(TABLE, weight=10)


@pytest.fixture(scope="module")
def logistic(survey):
    return survey.regress("y ~ C(g, ref='b')", family="logistic")


@pytest.fixture(autouse=True)
def terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    yield
    pyplot.close("all")


def body(model):
    """Each printed row's label, with its indent, and its estimate if it has one."""
    lines = re.split(r"\n-----[- ]*\n", str(model))[1].split("\n\n")[0].splitlines()
    return [tuple(re.split(r"(?<=\S)  +", line)[:2]) for line in lines]


def outline(model):
    """Each row's indented label, with the level and term of the table's row that it shows."""
    table = rows_of(model)
    return [
        (" " * row.depth + row.label,)
        + (() if row.row is None else (table[row.row].get("level"), table[row.row]["term"]))
        for row in term_rows(model._report)
    ]


def points(axes):
    """From the top, each mark's nearest label and its value."""
    ticks = {tick.get_loc(): tick.label1.get_text() for tick in axes.yaxis.get_major_ticks()}
    drawn = [line for line in axes.lines if line.get_marker() not in ("", "None")]
    found = sorted(line.get_xydata()[0, ::-1].tolist() for line in drawn)
    return [(ticks[min(ticks, key=lambda t: abs(t - y))], round(x, 3)) for y, x in found]


def no_effect(axes):
    [line] = [line for line in axes.lines if line.get_marker() == "None"]
    return line.get_xdata()[0]


def test_the_print_has_the_heading_and_the_reference_in_its_place(logistic):
    text = str(logistic)
    assert text.startswith("Logistic regression of y\nFormula: y ~ C(g, ref='b')\n")
    assert "24 used, 1 left out" in text
    entropy = -(math.log(1 / 4) + 3 * math.log(3 / 4)) / 4
    assert f"McFadden's R²: {2 / 3 * (1 - entropy / math.log(2)):.4f}" in text
    assert re.search(r"\nterm +estimate +se +ci_low +ci_high +t +p\n", text)
    assert body(logistic) == [
        ("Intercept", "0.00"),
        ("g",),
        ("  a", "-1.10"),
        ("  b", "reference"),
        ("  c", "1.10"),
    ]
    assert str(pickle.loads(pickle.dumps(logistic))) == text


@pytest.mark.parametrize(
    ("formula", "family", "title"),
    [
        ("y ~ g", "logistic", "Logistic regression of y: odds ratios"),
        ("y ~ 0 + g", "logistic", "Logistic regression of y: exponentiated coefficients"),
        ("y ~ g", "poisson", "Poisson regression of y: rate or prevalence ratios"),
        ("ln(k) ~ g", "linear", "Linear regression of ln(k): exponentiated coefficients"),
    ],
)
def test_exp_names_its_scale(survey, formula, family, title):
    assert str(survey.regress(formula, family=family).exp()).splitlines()[0] == title


def test_interactions_name_a_reference_that_no_main_effect_shows(survey):
    assert outline(survey.regress("y ~ 0 + d + x:d + d:g")) == [
        ("d",),
        (" u", None, "d[u]"),
        (" v", None, "d[v]"),
        ("d × x",),
        (" u", None, "d[u]:x"),
        (" v", None, "d[v]:x"),
        ("d × g (reference: g = a)",),
        (" u × b", None, "d[u]:g[b]"),
        (" v × b", None, "d[v]:g[b]"),
        (" u × c", None, "d[u]:g[c]"),
        (" v × c", None, "d[v]:g[c]"),
    ]


def test_a_multinomial_model_by_domain(survey):
    model = survey.regress("C(k, ref=2) ~ x", family="multinomial", by="d")
    each = [
        row
        for level in "13"
        for row in [(f" {level} vs 2",), ("  Intercept", level, "Intercept"), ("  x", level, "x")]
    ]
    assert outline(model) == [("d = u (n = 12)",), *each, ("d = v (n = 13)",), *each]
    axes = model.plot()
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [
        f"d = {d}, {level} vs 2" for d in "uv" for level in "13"
    ]
    slopes = [row["estimate"] for row in rows_of(model) if row["term"] == "x"]
    assert points(axes) == [("x", round(slope, 3)) for slope in slopes]


def test_an_ordinal_model_by_domain(survey):
    model = survey.regress("k ~ x", family="ordinal", by="d")
    each = [(" x", None, "x"), (" Thresholds",)]
    each += [(f"  up to {level}", level, "Threshold") for level in "12"]
    assert outline(model) == [("d = u (n = 12)",), *each, ("d = v (n = 13)",), *each]
    assert [label for label, _ in points(model.plot())] == ["x", "x"]


def test_a_files_labels_are_shown_and_stay_text(tmp_path):
    frame = pandas.DataFrame(TABLE)[["y", "k", "x"]].assign(z=lambda f: f["x"] ** 2)
    pyreadstat.write_sav(
        frame,
        tmp_path / "a.sav",
        column_labels=["Voted", "<b>Income</b>", "Age", "Age"],
        variable_value_labels={"k": {1: "$1 to $2", 2: "<i>", 3: "a\x1bb"}},
    )
    labelled = Survey(Source(tmp_path / "a.sav", labels=True), Design(weight=10))
    model = labelled.regress("Y ~ K + x + z")
    names = ["Intercept", "<b>Income</b>", "  $1 to $2", "  <i>", r"  a\x1bb", "Age (x)", "Age (z)"]
    assert str(model).startswith("Linear regression of Voted\n")
    assert [row[0] for row in body(model)] == names

    html = ElementTree.fromstring(model._repr_html_().replace("<br>", "<br/>"))
    firsts = [row[0] for row in html.find("table/tbody")]
    assert [cell.text for cell in firsts] == [name.strip() for name in names]
    assert ["padding" in cell.get("style", "") for cell in firsts] == [n[0] == " " for n in names]
    assert [cell.text for cell in firsts if cell.get("colspan")] == ["<b>Income</b>"]


def test_an_aliased_term_keeps_its_note_in_a_narrow_or_shortened_print(survey):
    with survey_warnings():
        model = survey.regress("y ~ x + I(x + x + x + x + x + x + x + x + x + x) + g")
    text = to_text(model._report, width=72)
    assert max(map(len, text.splitlines())) <= 72
    assert re.search(r"ci_low +ci_high +t +p +note\n", text)
    assert re.search(r"\nI\(x .* - +\[1\]\n", text)
    assert "[1] aliased" in text
    short = to_text(model._report, max_rows=2)
    assert "... 3 more coefficients ..." in short
    assert "In rows not shown: aliased" in short


def test_the_forest_plot_has_a_line_at_no_effect(logistic):
    axes = logistic.plot()
    assert (axes.get_xscale(), no_effect(axes)) == ("linear", 0)
    assert points(axes) == [("a", -1.099), ("b (reference)", 0), ("c", 1.099)]
    axes = logistic.exp().plot()
    assert (axes.get_xscale(), no_effect(axes)) == ("log", 1)
    assert points(axes) == [("a", 0.333), ("b (reference)", 1), ("c", 3)]
    bars = [tuple(line.get_xdata()) for line in axes.lines if not line.get_marker()]
    assert bars == [(row["ci_low"], row["ci_high"]) for row in rows_of(logistic.exp())[1:]]
    axes.figure.canvas.draw()
    assert {"0.1", "1", "10"} <= {text.get_text() for text in axes.get_xticklabels()}


def test_many_domains_get_lines_of_their_own_and_too_many_are_refused():
    table = {"d": [d for d in range(201) for _ in range(4)], "g": [*"aabb"] * 201}
    table["y"] = [y for d in range(201) for y in (0, 2, d, d + 2)]
    survey = survey_of(table, weight=10)
    axes = survey.regress("y ~ g", by="d", where="d < 7").plot()
    assert axes.get_yticklabels()[0].get_text() == "g: b vs a"
    assert points(axes) == [(f"d = {d}", d) for d in range(7)]
    with refused(QueryError, "402 coefficients"):
        survey.regress("y ~ g", by="d").plot()


@pytest.mark.filterwarnings("error")
def test_a_model_with_no_estimates_is_drawn_on_a_log_axis(survey):
    with survey_warnings():
        model = survey.regress("x > 5 ~ x", family="logistic")
    axes = model.exp().plot()
    axes.figure.canvas.draw()
    assert [text.get_text() for text in axes.texts] == ["no estimate"]
