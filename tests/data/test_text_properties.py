"""Any table in any dialect reads back the same, and damage gives an answer or a clear error."""

import bz2
import csv
import gzip
import io
import lzma
import warnings
from contextlib import suppress

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sqlsurvey import SurveyError, SurveyWarning

pytestmark = pytest.mark.exhaustive


MORE = settings(max_examples=4 * settings.default.max_examples)
ROWS = st.lists(
    st.tuples(
        st.floats(allow_nan=False, allow_infinity=False) | st.none(),
        st.integers(-(10**15), 10**15) | st.none(),
        st.text("ab ,;|\t\"'#\\\n\ré€").map(lambda text: f"<{text}>"),
    ),
    max_size=8,
).map(lambda rows: [(0.5, 1, "<>"), *rows])
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16"]
"""Those that need not be named."""


@st.composite
def saved(draw, rows):
    """The bytes of a file that holds `rows`."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    delimiter, ending = pick(*",;|\t"), pick("\n", "\r\n", "\r")
    # Among commas, a decimal comma must be named.
    decimal, absent = (
        pick(".", "." if delimiter == "," else ","),
        pick("", "NA", "#N/A", "NULL", "."),
    )
    thousands = pick("", "\u00a0", "'", "," if decimal == "." else ".")
    marks = str.maketrans({".": decimal, ",": thousands})
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    table = [["row", "x", "n", "text"]]
    for at, (*numbers, text) in enumerate(rows):
        cells = [absent if n is None else f"{n:,}".translate(marks) for n in numbers]
        table += [[at, *cells, text], *pick([], [[]], [[""] * 4])]
    lines = pick([], [f"sep={delimiter}"], ["Survey 2024", ""], [f"Title{delimiter * 3}"])[:]
    for row in table:
        line = io.StringIO()
        csv.writer(line, delimiter=delimiter, quoting=quoting).writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n"))
    content = (ending.join(lines) + pick(ending, "")).encode(pick(*ENCODINGS))
    return pick(bytes, gzip.compress, bz2.compress, lambda b: lzma.compress(b, preset=0))(content)


@st.composite
def damaged(draw, content):
    start = draw(st.integers(0, len(content)))
    end = start + draw(st.integers(0, 8) | st.just(len(content)))
    patch = draw(st.binary(max_size=4) | st.sampled_from([b'"', b"\r", b"\0", b",", b"\xff"]))
    return content[:start] + patch + content[end:]


@pytest.fixture
def survive(read):
    def survive(path):
        with suppress(SurveyError), warnings.catch_warnings():
            warnings.simplefilter("ignore", SurveyWarning)
            assert len(set(map(len, read(path).values()))) == 1

    return survive


@MORE
@given(rows=ROWS, keys=st.sampled_from([(), None]), data=st.data())
def test_a_table_reads_back_the_same(read, write, rows, keys, data):
    found = read(write(data.draw(saved(rows))), keys=keys)
    assert list(zip(found["x"], found["n"], found["text"], strict=True)) == rows


@MORE
@given(content=ROWS.flatmap(saved).flatmap(damaged) | st.binary())
def test_damaged_text_gives_an_answer_or_our_error(survive, write, content):
    survive(write(content))


@given(data=st.data())
def test_a_damaged_workbook_gives_an_answer_or_our_error(survive, write, data):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [["a", "b"], [1, "x"]]:
        book.active.append(row)
    book.save(content)
    # The size differs a little with the time of saving, and Hypothesis needs it steady.
    survive(write(data.draw(damaged(content.getvalue().ljust(5000, b"\0"))), "data.xlsx"))
