"""Finished tables, read back from each format."""

import html
import re
import zipfile

import docx
import openpyxl
import pyarrow as pa
import pytest
from matplotlib import pyplot
from support import ROOT

from sqlsurvey import Design, QueryError, Survey
from sqlsurvey.cli import main

FORMATS = ["xlsx", "docx", "html", "tex", "md"]
HOSTILE = ["=1+1", "<b>", r"\input{a}", "<r>&</r>", "[a](b)|*c*"]


def survey(**columns):
    """An equally weighted sample, in which every estimate is a plain average."""
    return Survey(pa.table(columns), Design(weight=1))


def cells(path):
    """The text that a reader sees in each of a file's table rows."""
    if path.suffix == ".xlsx":
        sheet = openpyxl.load_workbook(path)["Table"]
        return [[str(c) for c in row if c is not None] for row in sheet.iter_rows(values_only=True)]
    if path.suffix == ".docx":
        tables = docx.Document(path).tables
        return [[c.text for c in row.cells if c.text] for t in tables for row in t.rows]
    text = path.read_text("utf-8")
    if path.suffix == ".html":
        rows = [re.findall(r"<t[hd]\b.*?</t[hd]>", row) for row in text.splitlines()]
        rows = [[html.unescape(re.sub("<.*?>", "", cell)) for cell in row] for row in rows]
    elif path.suffix == ".md":
        rows = [re.split(r"(?<!\\)\|", row) for row in text.replace("**", "").splitlines()]
        rows = [[html.unescape(re.sub(r"\\(.)", r"\1", cell)) for cell in row] for row in rows]
    else:
        text = re.sub(r"\\makebox\[.*?\]\[l\]|\\hspace{.*?}|\\textbf|\\quad|\\\\|[{}]", "", text)
        text = text.replace(r"\ddag", "‡").replace(r"\%", "%").replace(r"\textless", "<")
        rows = [row.split(" & ") for row in text.splitlines()]
    return [[cell.strip() for cell in row if cell.strip()] for row in rows]


def everything(path):
    """All the text in a file, seen or not."""
    if path.suffix not in (".xlsx", ".docx"):
        return re.sub(r"[\d.]+em", "", path.read_text("utf-8"))
    with zipfile.ZipFile(path) as archive:
        xml = " ".join(archive.read(name).decode("utf-8", "ignore") for name in archive.namelist())
    xml = re.sub(r"\d{4}-\d\d-\d\dT[\d:]+Z", "", xml)  # The time of writing is no figure.
    return re.sub("<.*?>", " ", re.sub(r'(?<=t="s"><v>)\d+', "", xml))  # Less the texts' numbers.


@pytest.fixture(scope="module")
def town():
    """Of 40 in the north, 10 rent and the ages are 20 and 30. Of 60 in the south, 45 rent."""
    with survey(
        area=["north"] * 40 + ["south"] * 60,
        tenure=["rent"] * 10 + ["own"] * 45 + ["rent"] * 45,
        age=[20, 30] * 20 + [50, 70] * 30,
        year=[2001, 2002, 2010, 2010] * 25,
    ) as made:
        yield made


@pytest.fixture(scope="module")
def table(town):
    return town.table(["age", "tenure"], groups="area", tests=True)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("format", FORMATS[1:])
def test_a_table_has_percents_means_and_unweighted_sizes(table, format, tmp_path):
    table.write(path := tmp_path / f"a.{format}", title="Tenants")
    rows = {row[0]: row[1:] for row in cells(path) if row}
    assert rows["Unweighted n"] == ["100", "40", "60"]
    assert rows["rent"] == ["55.0", "25.0", "75.0"]
    assert rows["age, mean (SD)"][1:] == ["25.0 (5.1)", "60.0 (10.1)", "<0.001"]
    assert rows["tenure, %"] == ["<0.001"]
    assert all(text in everything(path) for text in ("Tenants", "Rao-Scott", "Design: weight 1"))


def test_a_transposed_table_has_groups_down_and_the_figures_chosen(table, tmp_path):
    table.write(path := tmp_path / "a.docx", transpose=True, show=["estimate", "n"])
    rows = {row[0]: row[1:] for row in cells(path)}
    assert rows["Characteristic"] == ["Mean", "%", "%", "Unweighted n"]
    assert rows["north"] == ["25.0", "75.0", "25.0", "40"]
    assert rows["p"] == ["<0.001", "<0.001"]


def test_a_workbooks_figures_are_numbers_with_formats(table, tmp_path):
    table.write(path := tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(path)
    rows = {r[0].value: [c for c in r[1:] if c.value is not None] for r in book["Table"].rows}
    assert [c.value for c in rows["rent"]] == pytest.approx([55, 25, 75])
    assert {c.number_format for c in rows["rent"]} == {"#,##0.0"}
    *_, mean, sd, p = rows["age, mean (SD)"]
    assert (mean.value, sd.value) == pytest.approx((60, 10 * (60 / 59) ** 0.5))
    assert sd.number_format.startswith('"("') and 0 <= p.value < 0.001
    names, *long = book["Data"].iter_rows(values_only=True)
    assert list(names) == table.to_arrow().column_names
    estimates = [row[names.index("estimate")] for row in long]
    assert estimates == pytest.approx(table.to_arrow()["estimate"].to_pylist())


@pytest.fixture(scope="module")
def hostile():
    with survey(g=HOSTILE * 2, y=[True] * 5 + [False] * 5) as made:
        return made.table({"\\input{b}\x00": "y"}, groups="g"), made.mean("y", by="g")


@pytest.mark.parametrize("format", FORMATS)
def test_labels_stay_text(hostile, format, tmp_path):
    for result, transpose in zip(hostile, (True, False), strict=True):
        result.write(path := tmp_path / f"a.{format}", title="</title><b>%", transpose=transpose)
        if format == "tex":
            assert r"\input" not in path.read_text()
            assert r"\textbackslash{}input\{a\}" in path.read_text()
        else:
            assert set(HOSTILE) <= {row[0] for row in cells(path) if row}
        if format == "xlsx":
            book = openpyxl.load_workbook(path)
            assert {c.data_type for sheet in book for r in sheet.rows for c in r} == {"s", "n"}
        elif format != "docx":
            assert "<b>" not in path.read_text("utf-8")


@pytest.fixture(scope="module")
def thin():
    """In the small group of 23, the mean is 7,319, and 3 are "rare", which is 13.04%."""
    with survey(
        g=["large"] * 200 + ["small"] * 23,
        y=[1, 2] * 100 + [7319 + 811 * i for i in range(-11, 12)],
        kind=["a", "a", "b", "rare"] * 50 + ["a"] * 13 + ["b"] * 7 + ["rare"] * 3,
    ) as made:
        yield made


@pytest.fixture(scope="module")
def suppressed(thin):
    rule = {"suppress": "n < 30 AND (variable = 'y' OR level = 'rare')"}
    return thin.table(["y", "kind"], groups="g", letters=0.05, reliability=rule)


@pytest.mark.parametrize("format", FORMATS)
def test_a_suppressed_figure_is_nowhere_in_the_file(suppressed, format, tmp_path):
    show = ["estimate", "spread", "ci", "se", "cv", "n_effective", "weighted_n", "n_level"]
    suppressed.write(path := tmp_path / f"a.{format}", show=show)
    numbers = re.findall(r"\d[\d,]*\.?\d*", everything(path))
    numbers = [float(number.replace(",", "")) for number in numbers]
    rows = [row for row in suppressed.to_arrow().to_pylist() if row["group"] == "small"]
    assert rows[0]["estimate"] == 7319  # The exports keep it.

    def is_there(value, margin):
        return any(abs(number - value) < margin for number in numbers)

    assert not any(is_there(rows[0][name], 0.6) for name in ("estimate", "se", "std", "ci_high"))
    # With 7 in 23 shown as well as 13 in 23, the rare level would be what is left.
    for count, is_shown in ((3, False), (7, False), (13, True)):
        assert (is_there(100 * count / 23, 0.05) or is_there(count / 23, 1e-4)) == is_shown
    assert "could be worked out" in everything(path)


def test_the_second_sheet_has_nothing_to_subtract_from(suppressed, tmp_path):
    suppressed.write(path := tmp_path / "a.xlsx")
    names, *long = openpyxl.load_workbook(path)["Data"].iter_rows(values_only=True)
    rows = [dict(zip(names, row, strict=True)) for row in long]
    assert {row[name] for row in rows for name in ("weighted_n", "n_level")} == {None}
    hidden = [row for row in rows if row["flag"]]
    assert [row["flag"] for row in hidden] == ["suppress", "complement", "suppress"]
    kept = {name for row in hidden for name, value in row.items() if value is not None}
    assert kept == {"breakdown", "group", "variable", "statistic", "level", "df", "n", "flag"}


def test_prints_plots_and_plain_markdown_hide_a_suppressed_figure(thin, tmp_path):
    result = thin.mean("y", by="g", reliability={"suppress": "n < 30", "caution": "n > 30"})
    result.write(path := tmp_path / "a.md")
    for text in (repr(result), result._repr_html_(), path.read_text("utf-8")):
        assert "1.5" in text and "7,319" not in text and "Suppressed, since n" in text
    assert "†" in repr(result)
    assert "suppress: n < 30" in repr(result) and "suppress: n" not in path.read_text("utf-8")
    for kind in ("point", "bar", "line"):
        axes = result.plot(kind)
        assert max(*axes.get_xlim(), *axes.get_ylim()) < 10
        assert any("*" in text.get_text() for text in axes.texts)


def test_a_subtotal_does_not_give_a_suppressed_total_away(thin):
    sql = "SELECT g, sum(y) AS y FROM survey GROUP BY ROLLUP (g)"
    printed = repr(thin.query(sql, reliability={"suppress": "n < 30"}))
    assert f"{23 * 7319 + 300:,}" in printed
    assert not re.search(r"\b300\b|168,337", printed)


def test_a_suppressed_model_is_not_printed(thin):
    model = thin.regress("y ~ 1", by="g", reliability={"suppress": "n < 30"})
    assert "1.5" in repr(model) and not re.search("7,?319", repr(model) + model._repr_html_())
    assert max(model.plot().get_xlim()) < 10


def test_comparisons_keep_their_labels_and_give_no_level_away(thin, tmp_path):
    shares = thin.proportion("kind", by="g", reliability={"suppress": "n_level < 5"})
    shares.compare("g").write(path := tmp_path / "a.md", show="estimate")
    assert [row[-1] for row in cells(path) if "small - large" in " ".join(row)] == [
        "0.07",
        "‡",
        "*",
    ]


def test_a_model_has_its_reference_levels(town, tmp_path):
    town.regress("age ~ area").write(path := tmp_path / "a.html", show="estimate")
    rows = {row[0]: row[1:] for row in cells(path) if row}
    assert rows["north"] == ["Ref."]
    assert [float(rows[term][0]) for term in ("Intercept", "south")] == [25, 35]


def test_a_wide_print_comes_in_parts_that_fit(table, monkeypatch):
    monkeypatch.setenv("COLUMNS", "42")
    assert max(map(len, repr(table).splitlines())) <= 42
    assert all(text in repr(table) for text in ("25.0 (5.1)", "60.0 (10.1)", "<0.001"))
    assert "<caption>" in table._repr_html_()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.csv", {"title": "A"}, "long form"),
        ("a.html", {"show": ["estimat"]}, "Did you mean 'estimate'"),
        ("a.html", {"show": ["n_effective"]}, "does not have"),
        ("a.html", {"show": []}, "takes a list"),
        ("a.html", {"transpose": "yes"}, "True or False"),
    ],
)
def test_wrong_options_leave_no_file(table, name, options, message, tmp_path):
    with pytest.raises(QueryError, match=message):
        table.write(tmp_path / name, **options)
    assert list(tmp_path.iterdir()) == []


def test_breakdowns_are_drawn_under_their_headings(town):
    sql = "SELECT area, tenure, avg(age) FROM survey GROUP BY GROUPING SETS ((area), (tenure), ())"
    for result in (town.query(sql), town.table("age", groups=["area", "tenure"])):
        axes = result.plot("bar")
        labels = [text.get_text() for text in axes.get_yticklabels()]
        assert labels == ["Total", "area", "north", "south", "tenure", "own", "rent"]
        assert [bar.get_width() for bar in axes.patches[:3]] == pytest.approx([46, 25, 60])


def test_comparisons_are_drawn_with_their_labels(town):
    axes = town.mean("age", by="area").compare("area", ratio=True).plot()
    assert [text.get_text() for text in axes.get_yticklabels()] == ["south / north"]
    assert list(axes.lines[-1].get_xdata()) == [1, 1]


def test_lines_run_along_a_number_to_scale(town):
    where = " OR ".join(["age > 0"] * 20)
    axes = town.mean("age > 25", by="year", where=where).plot("line", percent=True)
    assert list(axes.lines[0].get_xdata()) == [2001, 2002, 2010]
    assert list(axes.lines[0].get_ydata()) == pytest.approx([0.6, 1, 0.8])
    assert axes.yaxis.get_major_formatter()(0.6, 0) == "60%"
    assert "age > 0" not in axes.figure.get_supxlabel()
    with pytest.raises(QueryError, match="first column of by"):
        town.mean("age").plot("line")


def run(capsys, command, *words):
    source = str(ROOT / "examples" / "apistrat.csv")
    status = main([command, source, *words, "--weight", "1"])
    return status, "".join(capsys.readouterr())


def test_the_table_command_writes_a_finished_table(capsys, tmp_path):
    path = tmp_path / "a.docx"
    words = [
        "C(stype)",
        "--cross",
        "awards",
        '"sch.wide"',
        "--title",
        "Types",
        "--show",
        "estimate,n",
    ]
    assert run(capsys, "table", *words, "--reliability", "dhs", "--output", str(path)) == (0, "")
    assert {row[0]: row[1] for row in cells(path) if len(row) > 1}["E"] == "50.0"
    assert "Types" in everything(path)


@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        ("count --by stype --compare stype --to H --ratio --format csv", 0, "E / H,"),
        ("count --by stype --trend stype --scores 2,1,1 --format json", 0, '"estimate": 50'),
        ("mean api00 --by stype --compare stype --test", 0, "Adjusted Wald F"),
        ("independence stype awards", 0, "Rao-Scott F"),
        ("count --by stype --reliability suppress=n<60", 0, "* Suppressed, since n<60."),
        ("count --reliability n<=60", 2, "suppress=CONDITION"),
        ("count --to H", 2, "--to goes with --compare"),
        ("count --percent", 2, "go with --plot"),
        ("count --format csv --transpose", 2, "long form"),
    ],
)
def test_the_commands_compare_test_and_flag(words, status, said, capsys):
    found, text = run(capsys, *words.split())
    assert found == status and said in text, text


@pytest.mark.parametrize("transpose", [False, True])
def test_a_line_break_in_a_label_stays_one(transpose, tmp_path):
    table = survey(a=["Strongly\r\nagree", "No"] * 4, g=["x\ny"] * 4 + ["z"] * 4).table("a", "g")
    for suffix in FORMATS:
        table.write(tmp_path / f"a.{suffix}", title="One\ntwo", transpose=transpose)
    for suffix in ("xlsx", "docx"):
        texts = {text for row in cells(tmp_path / f"a.{suffix}") for text in row}
        assert texts >= {"Strongly\nagree", "x\ny"}
    for suffix, mark in {"html": "<br>", "md": "<br>", "tex": r"\strut\\\strut "}.items():
        text = (tmp_path / f"a.{suffix}").read_text("utf-8")
        assert all(one in text for one in (f"Strongly{mark}agree", f"x{mark}y", f"One{mark}two"))


def test_wrapped_rows_of_a_workbook_are_tall_enough(tmp_path):
    """LibreOffice shows the heading in three lines, and the labels in two and three."""
    question, heading = "How satisfied are you with the public services in your area?", "Some " * 6
    made = survey(**{question: ["a\nb\nc", "d"] * 2, "g": [heading.strip()] * 2 + ["z"] * 2})
    made.table(question, "g").write(tmp_path / "a.xlsx", show="estimate")
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx")["Table"]
    rows = {str(cell.value)[:4]: cell.row for row in sheet.iter_rows(min_row=2) for cell in row}
    for start, lines in {"Some": 3, "How ": 2, "a\nb\n": 3}.items():
        assert sheet.row_dimensions[rows[start]].height >= 12.75 * lines


@pytest.mark.parametrize(
    ("label", "needs"),
    [
        ("Plzeň, Łódź ≥ 5 € – Iași", ""),
        ("Śląskie", r" \usepackage[T1]{fontenc}"),
        ("«Þórshöfn»", r" \usepackage[T1]{fontenc}"),
        *((label, " and XeLaTeX") for label in ("Hà Nội ą", "Ħamrun", "Київ", "東京", "e\u0301")),
    ],
)
def test_a_tex_file_names_what_its_letters_need(label, needs, tmp_path):
    survey(a=[label, "b"] * 2).table("a").write(tmp_path / "a.tex")
    first = (tmp_path / "a.tex").read_text("utf-8").splitlines()[0]
    assert first.partition(" or LuaLaTeX")[0] == r"% Needs \usepackage{booktabs}" + needs
