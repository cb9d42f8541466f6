"""Kinds of fault that users of other survey packages have met. The numbers are worked by hand."""

import math

import numpy as np
import pyarrow as pa
import pytest
from support import MADE, assert_rows, only_row, rows_of, survey_of, survey_warnings

from sqlsurvey import Design, Stage, Survey

CLUSTERS = Design("w", strata="h", cluster="psu")


@pytest.fixture(scope="module")
def tiny():
    """The clusters' weighted totals of y are 40 and 240 in A, and 10, 30 and 140 in B."""
    with Survey(MADE / "tiny.csv", CLUSTERS) as survey:
        yield survey


def variance(*strata):
    """With replacement, from each stratum's unit totals."""
    return sum(len(totals) * np.var(totals, ddof=1) for totals in strata)


def test_a_cluster_whose_values_are_all_missing_stays_in_the_variance(tiny):
    row = only_row(tiny.total("nullif(y, 6)"))
    assert_rows([row], [{"se": variance([40, 240], [10, 0, 140]) ** 0.5, "df": 3, "n": 7}])


def test_a_cluster_without_the_domain_stays_in_the_variance(tiny):
    expected = [variance([40, 140], [10, 0, 140]), variance([0, 100], [0, 30, 0])]
    assert_rows(rows_of(tiny.total("y", by="g")), [{"se": v**0.5, "df": 3} for v in expected])


def test_second_stage_units_are_not_pooled_across_strata_that_reuse_ids():
    table = {"h": [*"AAAABBBB"], "psu": [1, 1, 2, 2] * 2, "y": [1, 3, 2, 6, 4, 5, 1, 9]}
    stages = [Stage(strata="h", cluster="psu", population=4), Stage(population=4)]
    first = 0.5 * variance([16, 32], [36, 40])
    second = 0.5 * 0.5 * variance([4, 12], [8, 24], [16, 20], [4, 36])
    components = survey_of(table, stages=stages).total("y").components().to_pylist()
    assert_rows(components, [{"stage": 1, "variance": first}, {"stage": 2, "variance": second}])


@pytest.mark.parametrize("mark", ["", ".", "_", "|", ",", "\x1f"], ids=repr)
def test_ids_do_not_collide_as_joined_text(mark):
    table = {"a": ["1", f"1{mark}1", "2"], "b": [f"1{mark}1", "1", "2"], "y": [1, 3, 8]}
    row = only_row(survey_of(table, weight=5, cluster=["a", "b"]).total("y"))
    assert_rows([row], [{"se": variance([5, 15, 40]) ** 0.5, "df": 2}])


def test_large_ids_are_not_merged_as_floats():
    table = {"psu": [2**60, 2**60 + 1, 2**60 + 2], "y": [1, 3, 8]}
    assert only_row(survey_of(table, weight=5, cluster="psu").total("y"))["df"] == 2


@pytest.mark.parametrize(("y", "w"), [(None, 5), (math.nan, 5), (9, 0)])
def test_a_domain_with_no_valid_rows_keeps_its_row(y, w):
    table = {"g": ["a", "a", "b"], "y": [1, 3, y], "w": [5, 5, w]}
    *_, mean, total = rows_of(survey_of(table, weight="w").describe("y", by="g"))
    empty = {"g": "b", "n": 0, "weighted_n": 0, "cv": None, "deff": None}
    assert_rows([mean, total], [empty | {"estimate": None, "se": None}, empty | {"estimate": 0}])
    assert mean["note"]


def test_a_filter_that_nothing_meets_gives_one_row(tiny):
    assert_rows(rows_of(tiny.count(where="y > 99")), [{"estimate": 0, "n": 0}])


def test_a_ratio_over_zero_is_null_with_a_note(tiny):
    row = only_row(tiny.ratio("y", "b", where="b = 0"))
    assert (row["estimate"], row["se"], row["n"]) == (None, None, 5)
    assert row["note"]


def test_a_domain_in_one_cluster_has_a_note(tiny):
    notes = {row["x"]: row["note"] for row in rows_of(tiny.mean("y", by={"x": "x = 5"}))}
    assert "cluster" in notes[True]
    assert notes[False] is None


@pytest.mark.parametrize(("df", "expected"), [("design", 3), ("domain", 0), ("strata", 3)])
def test_by_and_where_count_the_domains_own_rows(tiny, df, expected):
    wanted = {"df": expected, "n": 2, "weighted_n": 25.0}
    assert_rows(rows_of(tiny.total("y", by="g", df=df))[1:], [wanted])
    assert_rows(rows_of(tiny.total("y", where="g = 'v'", df=df)), [wanted])


@pytest.mark.parametrize(
    "kind", [pa.int32(), pa.int64(), pa.decimal128(38, 10), pa.float32()], ids=str
)
def test_products_of_narrow_types_neither_overflow_nor_round(kind):
    values = pa.array([2**30, 2**30, 4097]).cast(kind, safe=False)
    row = only_row(survey_of({"w": values, "y": values}, weight="w").total("y"))
    expected = {"estimate": 2.0**61 + 4097**2, "se": 2.0**60 - 4097**2}
    assert_rows([row], [expected], rel=1e-14)


def test_a_boolean_is_the_share_that_is_true(tiny):
    row = only_row(tiny.mean("b = 1", test_value=0.5))
    se = variance([10 - 80 / 9, 20 - 160 / 9], [-20 / 9, -20 / 9, 10 - 80 / 9]) ** 0.5 / 90
    assert_rows([row], [{"estimate": 4 / 9, "se": se, "t": (4 / 9 - 0.5) / se}])


def test_a_call_leaves_nothing_behind_for_the_next(tiny):
    before = rows_of(tiny.total("y"))
    filtered = tiny.total("y", by="g", where="x > 2", deff=None)
    assert rows_of(tiny.total("y")) == before
    assert [row["estimate"] for row in rows_of(filtered)] == [280, 130]


def test_scaled_weights_give_the_design_effect_with_replacement_and_say_so(tiny):
    with Survey(MADE / "tiny.csv", Design("w / 90", strata="h", cluster="psu")) as scaled:
        row, forced = only_row(scaled.mean("y")), only_row(scaled.mean("y", deff_fpc=True))
    squares = (10 + 90 + 500 + 980 + 20 + 180 + 1000 + 160) / 90 - (460 / 90) ** 2
    assert row["deff"] == pytest.approx(row["se"] ** 2 / (squares / 7))
    assert row["note"]
    assert forced["deff"] is None
    assert only_row(tiny.mean("y"))["deff"] == pytest.approx(row["deff"] / (1 - 8 / 90))


def test_a_constant_has_no_error_and_no_test(tiny):
    row = only_row(tiny.mean("0.1", test_value=0))
    assert_rows([row], [{"estimate": 0.1, "se": 0, "t": None, "p": None, "deff": None}])


def test_the_sql_does_not_grow_with_the_number_of_groups():
    rows = np.arange(20_000)
    table = {"psu": rows % 40, "few": rows % 2, "all": rows // 4, "y": rows % 7}
    survey = survey_of(table, weight=3, cluster="psu")
    few, many = survey.total("y", by="few"), survey.total("y", by="all")
    assert len(many.sql) == pytest.approx(len(few.sql), abs=50)
    totals = 3 * table["y"].reshape(-1, 4)
    padded = np.pad(totals, [(0, 0), (0, 36)])
    assert many.to_arrow()["se"].to_numpy() == pytest.approx(np.sqrt(40 * padded.var(1, ddof=1)))


@pytest.mark.parametrize("where", [None, "x < 5"])
@pytest.mark.parametrize("column", ["w", "y", "x"])
def test_nan_is_missing_wherever_it_falls(column, where):
    table = {"w": [2.0, 3, 4, 5, 6], "y": [1.0, 5, 2, 8, 3], "x": [1.0, 2, 4, 3, 9]}

    def estimates(missing):
        survey = survey_of(table | {column: [*table[column][:4], missing]}, weight="w")
        with survey_warnings() as said:
            found = [survey.mean(["y", "x"], where=where), survey.ratio("y", "x", where=where)]
        return [row for result in found for row in rows_of(result)], said

    (rows, said), (expected, warned) = estimates(float("nan")), estimates(None)
    assert_rows(rows, expected)
    assert said == warned


@pytest.mark.parametrize("level", [1e2, 1e6, 1e8])
def test_weighted_values_that_nearly_agree_keep_their_spread(level):
    # The weighted values are the level + (0, 1, 2, 5), whose sum of squares is 14.
    weights = [1, 2, 4, 8]
    y = [(level + step) / weight for step, weight in zip([0, 1, 2, 5], weights, strict=True)]
    found = only_row(survey_of({"w": weights, "y": y}, weight="w").total("y"))
    assert found["se"] == pytest.approx((14 * 4 / 3) ** 0.5, rel=1e-7)


def test_nan_is_missing_in_a_column_that_is_used_twice():
    def survey():
        return survey_of({"y": [2, 4, math.nan, 6], "w": [5, 5, 5, 5]}, weight="w")

    assert_rows(rows_of(survey().mean(["y", "y * 2"])), [{"estimate": 4, "n": 3}, {"estimate": 8}])
    assert [row["n"] for row in rows_of(survey().total("y", by="y"))] == [1, 1, 1, 0]
    assert only_row(survey().count(where="y IS NULL"))["n"] == 1
