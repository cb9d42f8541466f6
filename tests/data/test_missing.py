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
