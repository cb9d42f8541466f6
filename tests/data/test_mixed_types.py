"""Stacked files that store one column in different types."""

import math
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from sqlsurvey import DataError, Source

BIG = 2**53 + 1


def decimals(text, precision, scale):
    return pa.array([Decimal(text)], pa.decimal128(precision, scale))


@pytest.fixture
def stack(write, tmp_path):
    def stack(*parts):
        for k, part in enumerate(parts):
            rows = {"row": [10 * k + n for n in range(len(part))], "x": part}
            pq.write_table(pa.table(rows), write(b"", f"k={k}/a.parquet"))
        return tmp_path

    return stack


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([[1.0, math.nan, 2.5, 1e16], ["1", "no"]], ["1", None, "2.5", str(10**16), "1", "no"]),
        ([decimals("10.50", 9, 2), ["a"], decimals("100", 9, 0)], ["10.5", "a", "100"]),
        ([[BIG, BIG - 1], [1.0, math.nan]], [BIG, BIG - 1, 1, None]),
        ([decimals("7", 38, 0), decimals("1.4", 10, 2)], [7, Decimal("1.4")]),
        ([[BIG], decimals("0.5", 38, 30)], None),
        ([[2**24 + 1], np.array([1.5], "float16")], [2**24 + 1, 1.5]),
        ([np.array([1.5], "float16"), [0.1]], [1.5, 0.1]),
        ([np.array([1.5], "float16"), decimals("0.1", 9, 1)], [1.5, 0.1]),
        ([np.array([0.1, 2**30], "float32"), [0.1]], [0.1, 2**30, 0.1]),
        ([np.array([0.1], "float32"), [7]], [0.1, 7]),
        ([pa.array([2**64 - 1], "uint64"), [-1]], [2**64 - 1, -1]),
        ([[BIG + 2], [1.5]], None),
        ([[BIG + 4], [float(BIG)]], None),
    ],
)
def test_values_are_kept_or_refused(read, stack, parts, expected):
    if expected is None:
        with pytest.raises(DataError, match=f"'x'.*{parts[0][0]}.*types="):
            read(stack(*parts))
    else:
        values = read(stack(*parts))
        assert values["x"] == expected
        assert values["k"] == [row // 10 for row in values["row"]]


@pytest.mark.parametrize("save", [pd.DataFrame.to_parquet, pyreadstat.write_sav])
def test_a_number_that_text_spells_otherwise_is_refused(read, tmp_path, save):
    save(pd.DataFrame({"x": [100.0]}), tmp_path / "a")
    save(pd.DataFrame({"x": ["00100"]}), tmp_path / "b")
    with pytest.raises(DataError, match=r"'00100' and 100 .*types="):
        read(tmp_path)
    assert read(Source(tmp_path, types={"x": "text"})) == {"x": ["00100", "100"]}
    assert read(Source(tmp_path, types={"x": "number"})) == {"x": [100, 100]}


def test_a_stated_type_keeps_every_digit(read, stack):
    source = Source(stack([BIG], [1.5], ["01"]), types={"x": "text"})
    assert read(source)["x"] == [str(BIG), "1.5", "01"]


def test_a_missing_code_is_found_in_floats_of_both_widths(read, stack):
    source = Source(stack(np.array([99.9, 1], "float32"), [99.9, 3.0]), missing=[99.9])
    assert read(source)["x"] == [None, 1, None, 3]


def test_a_group_of_files_may_lack_a_column(read, stack, write):
    folder = stack([1.0], ["a"])
    pq.write_table(pa.table({"row": [20]}), write(b"", "k=2/c.parquet"))
    with pytest.warns(match=r"'x' is not in .*c\.parquet"):
        assert read(folder)["x"] == ["1", "a", None]
