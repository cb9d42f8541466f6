"""`Source(missing=...)` on sources whose columns have types."""

from datetime import date
from decimal import Decimal

import pyarrow as pa
from support import refused

from sqlsurvey import QueryError, Source

TABLE = pa.table(
    {
        "id": [1, 2, 3],
        "small": pa.array([-9, 99, 100], "int8"),
        "large": [2**53 + 1, 2**53, None],
        "single": pa.array([99.9, 1.5, -9], "float32"),
        "double": [99.9, 99.90000152587891, -9.0],
        "exact": [Decimal("99.90"), Decimal("1.00"), Decimal("-9.00")],
        "text": ["-9", "refused ", "-9.5"],
        "day": [date(1900, 1, 1), date(2020, 1, 1), None],
    }
)


def test_a_list_applies_to_every_column_in_its_own_type(read):
    codes = [-9.0, "99.9", 2**53 + 1, "refused", "1900-01-01", 1e300]
    assert read(Source(TABLE, missing=codes)) == {
        "id": [1, 2, 3],
        "small": [None, 99, 100],
        "large": [None, 2**53, None],
        "single": [None, 1.5, None],
        "double": [None, 99.90000152587891, None],
        "exact": [None, 1, None],
        "text": [None, None, "-9.5"],
        "day": [None, date(2020, 1, 1), None],
    }


def test_a_dict_applies_to_its_columns(read):
    found = read(Source(TABLE, missing={"SMALL": [-9]}), ["id", "small", "text"])
    assert (found["small"], found["text"][0]) == ([None, 99, 100], "-9")


def test_an_unknown_column_is_refused(read):
    with refused(QueryError, "'smal'", "Did you mean 'small'"):
        read(Source(TABLE, missing={"smal": [-9]}))


def test_a_number_matches_text_by_value(read):
    table = pa.table({"id": range(7), "x": ["-9.0", "-09", " 99.90", "1E2", "100", "-9.5", None]})
    found = read(Source(table, missing={"x": [-9, 99.9, 100]}))
    assert found["x"] == [None, None, None, "1E2", None, "-9.5", None]


def test_a_code_is_missing_in_text_that_is_read_as_numbers(read):
    table = pa.table({"id": range(3), "x": pa.array(["1.0", "3.0", "-9.0"]).dictionary_encode()})
    assert read(Source(table, missing=[-9], types={"x": "number"}))["x"] == [1, 3, None]
