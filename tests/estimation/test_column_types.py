"""The same data gives the same figures in any type of column or argument."""

import warnings
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from sqlsurvey import Design, QueryError, Question, Source, Survey
from sqlsurvey.basics.numbers import is_number

LEVEL = np.array([0, 0, 1, 1, 1, 2, 2, 2])
Y = np.array([1.0, 2, 4, 3, 8, 9, 14, 10])
MEANS, SHARES = [1.5, 5, 11], [2 / 8, 3 / 8, 3 / 8]
TENTHS = [0.1, 0.2, 0.7]


def survey(values, kind=None, **options):
    rows = pa.table({"x": pa.array(values, kind).take(LEVEL), "y": Y, "w": np.ones(len(Y))})
    return Survey(Source(rows, **options), Design("w"))


def estimates(result):
    return result.to_arrow()["estimate"].to_pylist()


def test_a_32_bit_argument_is_a_number_without_a_warning():
    with warnings.catch_warnings(action="error"):
        assert is_number(np.float32(90))
        assert not is_number(np.float32("inf"))


@pytest.mark.parametrize("kind", [pa.float32(), pa.float64()])
@pytest.mark.parametrize("net", [[0.1, 0.2], [0.1, np.float32(0.2)]])
def test_a_net_of_fractions(kind, net):
    table = survey(TENTHS, kind).table({"X": Question("x", nets={"low": net})})
    assert estimates(table) == pytest.approx([*SHARES, 5 / 8])


def test_32_bit_levels_in_a_table_of_many_questions():
    variables = ["C(x)", *(f"C(y > {bound})" for bound in range(2, 8))]
    assert estimates(survey(TENTHS, pa.float32()).table(variables))[:3] == pytest.approx(SHARES)


def test_whole_32_bit_codes_keep_their_digits():
    codes = [202001008, 202002016, 202003008]
    means = survey(list(map(float, codes)), pa.float32()).mean("y", by="x")
    assert estimates(means.compare("x", to=codes[0])) == pytest.approx([3.5, 9.5])


def test_choices_that_are_dates():
    days = [date(2030, 1, 1), date(2030, 1, 2)]
    table = survey([days[:1], days, days[1:]]).table({"X": Question("x")})
    assert estimates(table) == pytest.approx([5 / 8, 6 / 8])


@pytest.mark.parametrize("kind", [pa.float32(), pa.float64()])
def test_32_bit_arguments_mean_the_numbers_that_they_print_as(kind):
    data, (_, middle, top) = survey(TENTHS, kind), np.float32(TENTHS)
    assert estimates(data.mean("y", by="x").compare("x", to=top)) == pytest.approx([-9.5, -6])
    assert estimates(data.regress("y ~ I(x = 0.7)").margins("x", at=top)) == pytest.approx([11])
    assert estimates(data.survival("x", "y < 10", times=top)) == pytest.approx([2 / 8])
    assert estimates(data.poverty("x", line=middle)) == pytest.approx([2 / 8])
    assert estimates(survey(TENTHS, kind, missing={"x": [top]}).mean("x")) == pytest.approx([0.16])


def test_a_32_bit_share_of_a_quantile():
    rows = pa.table({"y": np.arange(1.0, 11), "w": np.ones(10)})
    assert estimates(Survey(rows, Design("w")).quantile("y", np.float32(0.3))) == [3]


def test_a_numpy_time_names_a_group():
    times = [datetime(2030, month, 1) for month in (1, 2, 3)]
    means = survey(times).mean("y", by="x")
    to = np.datetime64("2030-01-01", "ns")
    assert estimates(means.compare("x", to=to)) == pytest.approx([3.5, 9.5])


def test_a_trend_is_on_the_values_of_decimals():
    means = survey([Decimal(str(x)) for x in TENTHS]).mean("y", by="x")
    assert estimates(means.trend("x")) == pytest.approx(np.polyfit(TENTHS, MEANS, 1)[:1])


def test_a_trend_is_on_the_values_of_padded_numbers(tmp_path):
    lines = [f"{['01', '02', '10'][level]},{y},1" for level, y in zip(LEVEL, Y, strict=True)]
    (path := tmp_path / "padded.csv").write_text("\n".join(["x,y,w", *lines]))
    means = Survey(path, Design("w")).mean("y", by="x")
    assert estimates(means.trend("x")) == pytest.approx(np.polyfit([1, 2, 10], MEANS, 1)[:1])


@pytest.mark.parametrize("codes", [["a", "b", "c"], [1, 2, 3]])
def test_a_margin_at_a_label_of_a_column_that_is_no_factor(codes):
    labels = {"x": dict(zip(codes, ["Other", "Other", "Top"], strict=True))}
    model = survey(codes, labels=labels).regress("y ~ I(x = 'Top')")
    assert estimates(model.margins("x", at="Top")) == pytest.approx([11])
    with pytest.raises(QueryError, match="several codes"):
        model.margins("x", at="Other")
