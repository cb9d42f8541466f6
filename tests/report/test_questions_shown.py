"""Questions, row percents and the options of `write`, as a reader sees them."""

import openpyxl
import pytest
from matplotlib import pyplot
from support import refused, survey_of

from sqlsurvey import QueryError, Question, stack

# The first four rows are group a.
POLL = {
    "g": [*"aaaabbbb"],
    "cat": [1, 1, 1, 0, 1, 0, 0, 0],
    "dog": [0, 1, 0, 1, 0, 1, 1, 0],
    "q": [1, 2, 2, 3, 1, 1, 3, 3],
}


@pytest.fixture(scope="module")
def poll():
    return survey_of(POLL, weight=10)


@pytest.fixture
def written(tmp_path):
    def write(result, **options):
        """The cells of each row by its label, and the footnotes."""
        result.write(path := tmp_path / "table.md", **options)
        text = path.read_text("utf-8").replace("**", "").replace("&emsp;", "")
        rows = [[c.strip() for c in line.split("|")[1:-1]] for line in text.splitlines()]
        return {row[0]: row[1:] for row in rows if row}, text.rpartition("|")[2]

    return write


def test_a_question_has_its_nets_and_then_its_base(poll, written):
    question = Question("q", where={"Cat owners": "cat = 1"}, nets={"Low": [1, 2]})
    rows, _ = written(poll.table({"Why?": question}, "g"), show=["estimate", "n"], decimals=0)
    assert list(rows.items())[-2:] == [
        ("Net: Low", ["100", "100", "100 \\[1\\]"]),
        ("Base: Cat owners (unweighted n)", ["4", "3", "1"]),
    ]
    rows, _ = written(poll.table({"Why?": question}, "g"), show="estimate")
    assert "Why? % (base: Cat owners)" in rows


@pytest.mark.parametrize("tests", [False, True])
def test_each_choice_has_its_own_test_and_difference(poll, written, tests):
    table = poll.table({"Pets": Question(["cat", "dog"])}, "g", tests=tests, smd=True)
    rows, notes = written(table, show="estimate")
    # 0.5 / sqrt(0.75 * 0.25)
    assert (rows["cat"][-1], rows["dog"][-1]) == ("1.155", "0.000")
    assert rows["dog"][3:-1] == ["1.000"] * tests and ("p: " in notes) == tests
    assert "SMD" in repr(table)


@pytest.mark.parametrize("transpose", [False, True])
def test_row_percents_have_an_n_for_each_level(poll, written, transpose):
    table = poll.table("C(q)", "g", percent="row")
    rows, notes = written(table, show=["estimate", "n"], transpose=transpose)
    if transpose:
        assert rows["Unweighted n"] == ["3", "2", "3"] and "of the column" in notes
    else:
        assert rows["1"] == ["100.0", "33.3", "66.7", "3"] and "of the row" in notes


def test_row_and_column_percents_do_not_share_a_heading(poll):
    tables = {way: poll.table("C(q)", "g", percent=way) for way in ("row", "column")}
    with refused(QueryError, "direction of"):
        stack(tables, "way")


def test_a_journals_counts_and_percents_share_a_cell(poll, written):
    table = poll.table({"Cat": "cat = 1", "Dog": "C(dog = 1)", "q": "q"}, statistic="total")
    rows, notes = written(table, show=["n_level", "estimate", "weighted_n"])
    assert rows["Cat, n (%)"] == rows["Yes"] == ["4 (50.0)"]
    assert rows["q, total"] == ["160"]
    assert list(rows)[2] == "Weighted n" and rows["Weighted n"] == ["80"]
    assert "valid responses" not in notes


def test_footnotes_speak_only_of_figures_that_are_shown(poll, written):
    compared = poll.mean("q", by="g").compare("g", adjust="fdr")
    assert "Benjamini" in written(compared, show=["estimate", "p"])[1]
    assert "Benjamini" not in written(compared, show="estimate")[1]
    constant = poll.mean("q * 0 + 1")
    assert "no deff" in written(constant, show="deft")[1]
    assert "no deff" not in written(constant, show="estimate")[1]


def test_the_users_notes_leave_those_of_marks(poll, written):
    _, notes = written(poll.table("q", reliability="dhs"), notes="Source: a poll")
    assert [line[:14] for line in notes.split("\n") if line] == [
        "Source: a poll",
        "\\* Based on fe",
    ]


@pytest.mark.parametrize("options", [{"decimals": -1}, {"decimals": True}, {"notes": [1]}])
def test_bad_options_are_refused(poll, written, options):
    with refused(QueryError, f"{next(iter(options))} takes"):
        written(poll.mean("q"), **options)


def test_no_sum_gives_a_suppressed_figure_away(poll, written):
    def rows(variable, condition, **options):
        table = poll.table({"v": variable}, "g", reliability={"suppress": condition}, **options)
        return written(table, show="estimate")[0]

    found = rows(Question("q", nets={"High": [2, 3]}), "level = '2'", smd=True)
    assert found["Net: High"][:3] == ["‡"] * 3 and found["v, %"][-1] == "–"
    assert rows("cat = 1", "estimate < 0.3", percent="row")["v, row %"] == ["100.0", "‡", "\\*"]
    assert rows("cat", "estimate < 15", statistic="total")["v, total"] == ["40.0", "‡", "\\*"]


def test_a_long_book_has_contents_and_a_sheet_for_each_question(poll, tmp_path):
    names = [f"=1+1 '[a/b]' and a very long question {i}" for i in range(11)]
    table = poll.table({name: f"q + {i}" for i, name in enumerate(names)}, "g")
    table.write(path := tmp_path / "book.xlsx", title="Poll", show="estimate")
    contents, *sheets, data = openpyxl.load_workbook(path)
    assert (contents.title, contents["A1"].value, data.title) == ("Contents", "Poll", "Data")
    assert sheets[10].title == "11 =1+1 a b and a very long que"
    for i, (name, sheet) in enumerate(zip(names, sheets, strict=True)):
        link = contents.cell(i + 3, 2)
        assert (link.value, link.data_type, sheet["A1"].value) == (name, "s", name)
        assert link.hyperlink.location == f"'{sheet.title}'!A1"
        assert sheet["B4"].value == pytest.approx(2 + i)


def test_a_page_starts_with_a_figure_and_not_its_letters(tmp_path):
    columns = {"g": [i // 3 for i in range(90)], "y": [-i for i in range(90)]}
    table = survey_of(columns, weight=10).table("y", "g", letters=0.05)
    table.write(path := tmp_path / "book.xlsx", show="estimate")
    sheet = openpyxl.load_workbook(path)["Table"]
    firsts = [sheet.cell(4, one.id + 1).value for one in sheet.col_breaks.brk]
    assert firsts and all(isinstance(first, int | float) for first in firsts)


@pytest.fixture(scope="module")
def cohort():
    rows = range(120)
    columns = {"y": [i % 5 > 1 for i in rows], "x": [i * 7 % 11 for i in rows]}
    return survey_of(columns | {"g": [i % 2 for i in rows], "k": [i < 40 for i in rows]}, weight=10)


def test_neither_an_intercept_nor_a_spline_passes_for_a_ratio(cohort, written):
    model = cohort.regress("y ~ g + rcs(x, 3)", family="logistic").exp()
    rows, notes = written(model, show="estimate")
    assert list(rows)[2:] == ["Intercept (baseline odds)", "g", "x (spline)"]
    assert rows["x (spline)"] == ["Included"] and "no single ratio" in notes
    both = stack({"a": cohort.regress("y ~ g", family="logistic").exp(), "b": model}, "model")
    assert written(both, terms="x")[0]["x (spline)"] == ["", "Included"]
    pyplot.switch_backend("agg")
    axes = model.plot()
    assert [text.get_text() for text in axes.get_yticklabels()] == ["g"]
    pyplot.close(axes.figure)


def test_a_suppressed_subgroup_takes_its_breakdowns_test_with_it(cohort, written):
    model = cohort.regress("y ~ x", family="logistic", reliability={"suppress": "n < 50"})
    rows, _ = written(model.subgroups("x", ["g", "k"]), show=["estimate", "p_interaction"])
    assert rows["g"][1] and not rows["k"][1]
