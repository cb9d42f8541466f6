"""Tables as a reader sees them, and as other programs read them back."""

import csv
import datetime
import io
import json
import math
from dataclasses import replace
from decimal import Decimal
from html.parser import HTMLParser

import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import refused, survey_of

from sqlsurvey import QueryError
from sqlsurvey.basics.notes import Note
from sqlsurvey.report import (
    Report,
    Style,
    render,
    rows_as_text,
    to_csv,
    to_html,
    to_json,
    to_markdown,
    to_text,
    write,
)

ROW = {
    "variable": "income",
    "statistic": "mean",
    "estimate": 1234.5678,
    "se": 12.345,
    "cv": 0.01,
    "ci_low": 1208.3975,
    "ci_high": 1260.7381,
    "moe": 26.1703,
    "df": 16.0,
    "deff": 2.25,
    "deft": 1.5,
    "n": 1200,
    "weighted_n": 3_456_789.2,
    "note": None,
}
SCHEMA = pa.Table.from_pylist([ROW | {"note": ""}]).schema


def report(*changes, groups=None):
    table = pa.Table.from_pylist([ROW | change for change in changes], SCHEMA)
    if groups is not None:
        table = table.add_column(0, "group", [groups])
    return Report(table, () if groups is None else ("group",), ("Design: weight w",))


def labelled(*groups):
    return report(*({"n": i} for i in range(len(groups))), groups=list(groups))


def body(report, width=200, **options):
    """The lines between the rule and the notes."""
    return to_text(report, width, **options).split("\n\n")[1].splitlines()[2:]


@pytest.mark.parametrize(
    ("statistic", "name"),
    [
        ("variance", "Variance"),
        ("std", "Standard deviation"),
        ("correlation", "Correlation"),
        ("covariance", "Covariance"),
        ("geometric_mean", "Geometric mean"),
    ],
)
def test_a_title_spells_out_the_statistic(statistic, name):
    row = {"statistic": statistic}
    assert to_text(report(row), 80).splitlines()[0] == f"{name} of income"
    assert to_text(report(row, row | {"variable": "age"}), 80).splitlines()[0] == f"{name}s"


@pytest.mark.parametrize(
    ("interval", "name"),
    [("log", "log"), ("fisher", "Fisher's z"), ("korn-graubard", "Korn-Graubard")],
)
def test_the_heading_names_the_interval(interval, name):
    text = to_text(Report(report({}).table, interval=interval), 80)
    assert f"Limits: 95% confidence, {name}, 16 degrees of freedom" in text.splitlines()


def test_a_table_at_80_columns():
    thin = {"estimate": 87.31, "se": 41.02, "cv": 0.47, "ci_low": 0.35, "ci_high": 174.27}
    thin |= {"moe": 86.96, "n": 7, "weighted_n": 950.0, "note": "few rows"}
    assert to_text(report({}, thin, groups=["north", None]), 80).splitlines() == [
        "Mean of income",
        "Design: weight w",
        "Limits: 95% confidence, 16 degrees of freedom",
        "",
        "group      estimate    se     cv   ci_low  ci_high   moe  deff      n  note",
        "---------  --------  ----  -----  -------  -------  ----  ----  -----  ----",
        "north       1,234.6  12.3  0.010  1,208.4  1,260.7  26.2  2.25  1,200",
        "(missing)      87.3  41.0  0.470      0.3    174.3  87.0  2.25      7  [1]",
        "",
        "[1] few rows",
        "Not shown: deft, weighted_n. Exports have every column.",
    ]


@pytest.mark.parametrize(
    ("estimate", "se", "shown"),
    [
        (0.112142956, 0.00544584, ["0.11214", "0.00545"]),
        (28635245.25, 2020710.7, ["28,635,245", "2,020,711"]),
        (1e9 + 0.125, 0.5, ["1,000,000,000.125", "0.500"]),
        (-1e-7, 0.9996, ["0.00", "1.00"]),
        (1.23456e-12, 2.5e-14, ["1.2346e-12", "2.50e-14"]),
        (3.21e20, 4.5e19, ["3.210e+20", "4.50e+19"]),
        (6194.0, 0.0, ["6,194", "0"]),
        (1 / 3, None, ["0.333333", "-"]),
        (None, None, ["-", "-"]),
    ],
)
def test_digits_follow_the_standard_error(estimate, se, shown):
    assert body(report({"estimate": estimate, "se": se}))[0].split()[:2] == shown


def test_a_small_domain_is_not_rounded_away_by_large_ones():
    large = {"estimate": 5e6, "se": 2e5}
    assert body(report(large, large, {"estimate": 0.42, "se": 0.031}))[2].split()[0] == "0.420"


def test_only_the_sample_size_uses_the_room_that_the_limits_leave():
    huge = {"estimate": 2e12, "se": 1e11, "ci_low": 1.8e12, "ci_high": 2.2e12, "moe": 2e11}
    names = to_text(report(huge), 60).split("\n\n")[1].splitlines()[0]
    assert names.split() == ["estimate", "se", "n"]


def test_a_small_p_is_not_shown_as_zero():
    table = report({}, {}).table.append_column("p", [[3e-9, 0.04999]])
    assert [line.split()[-1] for line in body(Report(table))] == ["<0.0001", "0.0500"]


def test_a_long_table_keeps_its_ends_and_the_notes_of_its_middle():
    rows = ({"note": "no valid rows" if i == 50 else None} for i in range(100))
    long = report(*rows, groups=range(100))
    assert [line.split()[0] for line in body(long, max_rows=4)] == ["0", "1", "...", "98", "99"]
    assert "96 more rows" in to_text(long, max_rows=4)
    assert "no valid rows" in to_text(long, max_rows=4)
    assert len(body(long, max_rows=None)) == 100


def test_a_table_with_no_rows_says_so():
    assert "no rows" in to_text(report())
    assert "no rows" in to_html(report())
    assert json.loads(to_json(report())) == []


def test_wide_letters_keep_the_columns_in_line():
    plain, wide, accented = body(labelled("abcd", "東京", "cafe\u0301"))
    assert plain.index("1,234") == wide.index("1,234") + 2 == accented.index("1,234") - 1


@settings(max_examples=5 * settings().max_examples)
@given(st.text("ab c", min_size=1, max_size=200), st.integers(40, 120))
def test_a_long_label_wraps_and_loses_nothing(label, width):
    shown = labelled(label)
    assert max(map(len, to_text(shown, width).splitlines())) <= width
    assert [c for c in "".join(body(shown, width)) if c in "abc"] == [c for c in label if c != " "]


def test_control_codes_do_not_reach_the_terminal():
    odd = "\x1b[2J\r\u202e"
    text = to_text(report({"variable": odd, "note": odd}, groups=[odd]), 200)
    assert text.count(r"\x1b[2J\r\u202e") == 3


def test_labels_that_look_alike_are_told_apart():
    lines = body(labelled("", "a", "a ", None))
    assert [line[:9].rstrip() for line in lines] == ['""', "a", '"a "', "(missing)"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_labels_stay_text_in_html():
    odd = "<em>R&amp;D</em>"
    table = report({"variable": odd, "note": odd}, groups=[odd]).table
    page = Page(to_html(Report(table.rename_columns({"group": odd}), (odd,), (odd,))))
    assert "em" not in page.tags
    assert page.text.count(odd) == 5


@pytest.mark.parametrize(
    ("label", "cell"),
    [
        ("a|b", r"a\|b"),
        ("<b>&", "&lt;b&gt;&amp;"),
        ("[a](b) *c* `d` _e_", r"\[a\](b) \*c\* \`d\` \_e\_"),
        ("ci_low", "ci_low"),
        ("a\r\nb", "a<br>b"),
    ],
)
def test_labels_stay_text_in_markdown(label, cell):
    assert to_markdown(labelled(label)).splitlines()[-1].startswith(f"| {cell} | 1,234.6 |")


@pytest.mark.parametrize("format", ["table", "markdown"])
def test_a_title_changes_only_the_title(format):
    shown = labelled("north", "south")
    titled = render(shown, format, Style(title="Pay"))
    assert titled.replace("Pay", "Mean of income") == render(shown, format) != titled


def test_a_note_is_not_split_at_its_own_semicolon():
    survey = survey_of({"g": [*"aabb"], "y": [1, 2, 3, 5]}, weight=9)
    result = survey.mean("y", by="g", reliability={"caution": "g IN ('a', 'x; y')"})
    assert "[1] caution: g IN ('a', 'x; y')" in str(result).splitlines()
    assert "caution: g" not in render(result._report, "html")


def test_a_document_goes_by_a_notes_member_and_not_its_words():
    reworded = replace(report({"note": "other words"}), notes={"other words": (Note.NO_CV,)})
    assert "so no cv" not in render(reworded, "html")
    assert "so no cv" in render(reworded, "html", Style(show=["estimate", "cv"]))


def test_plain_rows_keep_their_codes_and_line_up():
    rows = pa.table({"year": [2020, None], "place": ["東京", "Oslo"], "x": [1 / 3, 12.5]})
    assert rows_as_text(rows, "table").splitlines() == [
        "year  place         x",
        "----  -----  --------",
        "2020  東京   0.333333",
        "NULL  Oslo       12.5",
    ]
    assert rows_as_text(rows, "markdown").splitlines()[1:] == [
        "| ---: | :--- | ---: |",
        "| 2020 | 東京 | 0.333333 |",
        "|  | Oslo | 12.5 |",
    ]
    assert render(Report(rows), "table").splitlines()[2] == "2020  東京   0.333333"


def read_csv(report):
    return list(csv.DictReader(io.StringIO(to_csv(report), newline="")))


@settings(max_examples=5 * settings().max_examples)
@given(st.text().map("a{}".format), st.floats(allow_nan=False, allow_infinity=False))
@example('a,"b";\r\n', -1 / 3)
def test_exports_keep_every_letter_and_digit(label, estimate):
    shown = report({"estimate": estimate}, groups=[label])
    assert json.loads(to_json(shown)) == [{"group": label} | ROW | {"estimate": estimate}]
    (row,) = read_csv(shown)
    assert (row["group"], float(row["estimate"])) == (label, estimate)


@pytest.mark.parametrize("label", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1"])
def test_csv_holds_no_live_formula(label):
    assert read_csv(labelled(label))[0]["group"] == f"'{label}"


def test_csv_leaves_signed_codes_alone_and_tells_null_from_empty():
    lines = to_csv(labelled("-9", "", None)).splitlines()
    assert [line.split(",")[0] for line in lines] == ["group", "-9", '""', ""]


@pytest.mark.parametrize(
    ("groups", "text"),
    [
        (pa.array([True]), "true"),
        (pa.array([2**62 + 1]), "4611686018427387905"),
        (pa.array([0.1], pa.float32()), "0.1"),
        (pa.array([Decimal("1.10")]), "1.10"),
        (pa.array([datetime.date(2020, 2, 29)]), "2020-02-29"),
        (pa.array(["a"]).dictionary_encode(), "a"),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_a_domain_is_spelled_alike_everywhere(groups, text):
    shown = report({}, groups=groups)
    assert body(shown)[0].split()[0] == read_csv(shown)[0]["group"] == text
    assert to_json(shown).split(",")[0].split(": ")[1].strip('"') == text


def test_infinite_df_is_valid_json_and_is_named_for_a_reader():
    normal = report({"df": math.inf})
    assert json.loads(to_json(normal), parse_constant=pytest.fail)[0]["df"] == "Infinity"
    assert "normal distribution" in to_text(normal)


@pytest.mark.parametrize(("name", "writer"), [("a.CSV", to_csv), ("a.md", to_markdown)])
def test_a_files_name_chooses_its_format(tmp_path, name, writer):
    write(labelled("größe"), tmp_path / name)
    assert (tmp_path / name).read_bytes() == writer(labelled("größe")).encode("utf-8")


@pytest.mark.parametrize(("name", "format"), [("a.ods", None), ("a", None), ("a.csv", "json")])
def test_a_name_that_misleads_is_refused(tmp_path, name, format):
    with refused(QueryError, name):
        write(report({}), tmp_path / name, format=format)
    assert list(tmp_path.iterdir()) == []
