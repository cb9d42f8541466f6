"""What several test files share: paths, building a survey from plain values, comparing rows."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pytest

import sqlsurvey

ROOT = Path(__file__).resolve().parents[2]
MADE = ROOT / "tests" / "fixtures" / "made"
PUBLIC = ROOT / "tests" / "fixtures" / "r-survey"


def design_from(plain):
    """A `Design` from a dict with dicts for its parts. `joint` is a path or a list of pairs."""
    stages = [dict(stage) for stage in plain["stages"]]
    for stage in stages:
        if joint := stage.get("joint"):
            stage["joint"] = ROOT / joint if isinstance(joint, str) else pa.Table.from_pylist(joint)
    if "replicates" in plain:
        plain = plain | {"replicates": sqlsurvey.Replicates(**plain["replicates"])}
    return sqlsurvey.Design(**plain | {"stages": [sqlsurvey.Stage(**stage) for stage in stages]})


def survey_of(table, **design):
    """A `Survey` of a dict of columns."""
    return sqlsurvey.Survey(pa.table(table), sqlsurvey.Design(**design))


def rows_of(result):
    return result.to_arrow().to_pylist()


def only_row(result):
    (row,) = rows_of(result)
    return row


@contextmanager
def survey_warnings():
    """Collect the text of each `SurveyWarning`, and fail on any other warning."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ResourceWarning)
        yield messages
    others = [w for w in caught if w.category is not sqlsurvey.SurveyWarning]
    assert not others, f"{others[0].filename}:{others[0].lineno}: {others[0].message}"
    messages.extend(str(w.message) for w in caught)


@contextmanager
def refused(error, *phrases):
    """Expect `error`, with each of `phrases` in its message."""
    with pytest.raises(error) as caught:
        yield
    assert [phrase for phrase in phrases if phrase not in str(caught.value)] == [], caught.value


def assert_rows(rows, expected, rel=1e-9):
    """Each expected row's columns match, in order. A true zero may come out as rounding error."""
    assert len(rows) == len(expected)
    for position, (row, wanted) in enumerate(zip(rows, expected, strict=True)):
        for name, value in wanted.items():
            if isinstance(value, int | float) and not isinstance(value, bool):
                value = pytest.approx(value, rel=rel, abs=1e-12)
            assert row[name] == value, f"{name} is {row[name]}, not {value}, in {position=}: {row}"
