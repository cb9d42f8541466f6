"""What `Source` and `Query` take, and what they show."""

import pytest

from sqlsurvey import Design, QueryError, Survey, SurveyError
from sqlsurvey.data.options import Query, Source
from sqlsurvey.errors import message_of, spelled


@pytest.mark.parametrize(
    "options",
    [
        {"delimiter": "tab"},
        {"delimiter": '"'},
        {"decimal": ";"},
        {"thousands": "_"},
        {"decimal": ",", "thousands": ","},
        {"encoding": "ansi-ish"},
        {"encoding": "hex"},
        {"skip": -1},
        {"skip": True},
        {"missing": "NA"},
        {"missing": -9},
        {"missing": {"x": -9}},
        {"missing": {1: [-9]}},
        {"missing": [None]},
        {"sheet": 0},
        {"member": 1},
        {"labels": "yes"},
    ],
    ids=str,
)
def test_a_wrong_option_is_named(options):
    with pytest.raises(QueryError, match=next(iter(options))):
        Source("data.csv", **options)


def test_a_wrong_query_is_refused():
    with pytest.raises(QueryError, match="SELECT"):
        Query(None)
    with pytest.raises(QueryError, match="letter case"):
        Query("FROM a", a="a.csv", A="b.csv")


def test_a_later_change_to_the_codes_does_not_reach_the_source():
    codes = {"x": [-9]}
    source = Source("data.csv", missing=codes)
    codes["x"].append(1)
    assert repr(source) == "Source('data.csv', missing={'x': [-9]})"


def test_credentials_are_not_shown():
    url = "https://ann:se/c@ret@example.org/data.csv?token=hidden"
    source = Source([url], filesystem=ValueError("hidden"))
    shown = "https://example.org/data.csv"
    assert repr(source) == f"Source(['{shown}'], filesystem=<ValueError>)"
    query = Query(f"FROM '{url}'", a=source, b=url)
    assert repr(query) == f"Query(\"FROM '{shown}'\", a={source!r}, b='{shown}')"


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("y\n1\n", {"sheet": 1}, "<sheet> does not apply"),
        ("y\n1\n", {"decimal": ",", "thousands": ","}, "<decimal> and <thousands>"),
        ("y\n1\n", {"types": {"z": "text"}}, "<types> names 'z'"),
        ("y\n1\n", {"types": {"y": "word"}}, "<types> takes"),
        ("y\n1\nrefused\n", {}, "list it in <missing>"),
        ('x,y\n1,"2,10"\n', {}, "<decimal> or <types>"),
        ("x,y\n1,2\n1\n", {}, "<skip> or <delimiter>"),
        (b"y\n\xe9\n", {}, "<encoding>"),
        (b"\0" * 8 + b"DUCK@\0\0\0", {}, "<connection>"),
    ],
)
def test_a_message_carries_the_options_that_it_names(write, content, options, expected):
    with pytest.raises(SurveyError) as caught:
        Survey(Source(write(content), **options), Design(1)).mean("y")
    assert expected in spelled(message_of(caught.value), lambda option: f"<{option.name}>")
