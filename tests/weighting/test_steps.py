"""Nonresponse, trimming and shares on samples small enough to work by hand."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import assert_rows, only_row, refused, rows_of, survey_of
from written_weights import weights_of

from sqlsurvey import DataError, Design, DesignError, Survey, SurveyWarning

ROWS = {
    "psu": [1, 2, 3, 4] * 2,
    "g": ["a"] * 4 + ["b"] * 4,
    "w": [1.0, 2, 3, 4, 5, 6, 7, 8],
    "y": [3.0, -9, 4, 1, 5, -9, 2, 6],
}
HALVES = {"g": {"a": 50, "b": 50}}


@pytest.fixture(scope="module")
def small():
    return survey_of(ROWS, weight="w", cluster="psu")


def test_nonrespondents_stay_in_the_design_but_not_in_n(small):
    survey = small.nonresponse("psu <> 2", by="g")
    total = 10 / 8 * (3 + 12 + 4) + 26 / 20 * (25 + 14 + 48)
    expected = {"estimate": total, "n": 6, "weighted_n": 36, "df": 3}
    assert_rows(rows_of(survey.total("y")), [expected])


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.quantile("y", [0, 0.5]),
        lambda s: s.geometric_mean("y"),
        lambda s: s.variance("y"),
        lambda s: s.regress("y ~ g", family="gamma"),
        lambda s: s.mean("CASE WHEN y < 0 THEN 9 ELSE (y > 3)::INT END", interval="wilson"),
    ],
)
def test_nonrespondents_values_count_for_nothing(small, call):
    weighted = survey_of(ROWS, weight="w * (y > 0)::INT * 36 / 28", cluster="psu")
    expected = [{k: row[k] for k in ("estimate", "n")} for row in rows_of(call(weighted))]
    assert_rows(rows_of(call(small.nonresponse("y > 0"))), expected)


def test_icc_counts_only_respondents(small):
    respondents = pa.table(ROWS).filter(np.array(ROWS["y"]) > 1)
    expected = Survey(respondents, small.design).icc("y")
    assert small.nonresponse("y > 1").icc("y") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ({"upper": 9}, ROWS["w"]),
        ({"upper": 6}, [1.2, 2.4, 3.6, 4.8, 6, 6, 6, 6]),
        ({"lower": 2, "upper": 6}, [2, 16 / 7, 24 / 7, 32 / 7, 40 / 7, 6, 6, 6]),
        ({"lower": 4.5}, [4.5] * 8),
        (
            {"upper": 1.2, "relative": True, "by": "g"},
            [4 / 3, 8 / 3, 3, 3, 91 / 18, 91 / 15, 637 / 90, 7.8],
        ),
    ],
)
def test_trimming_keeps_each_total(small, bounds, expected, tmp_path):
    np.testing.assert_allclose(weights_of(small.trim(**bounds), tmp_path), [expected])


@pytest.mark.parametrize(
    ("attempt", "phrases"),
    [
        (lambda s: s.nonresponse("nullif(y, -9) > 0"), ["missing on 2 sampled rows"]),
        (lambda s: s.nonresponse("g = 'a'", by="g"), ["no respondent", "g = ", "b"]),
        (lambda s: s.make_replicates("jk1").nonresponse("psu = 3"), ["replicate 3", "respondent"]),
        (lambda s: s.trim(), ["lower, upper or both"]),
        (lambda s: s.trim(lower=3, upper=2), ["above upper"]),
        (lambda s: s.trim(upper=-1), ["from 0 up"]),
        (lambda s: s.trim(upper=6, by="g"), ["upper=6", "g = ", "6.5"]),
        (lambda s: s.trim(lower=1.1, relative=True), ["lower=1.1"]),
        (lambda s: s.rake(HALVES | {"y": 9}, shares=True), ["need population"]),
        (lambda s: s.rake({"y": 9}, shares=True), ["none is given"]),
        (lambda s: s.rake(HALVES | {"y > 2": {True: 60, False: 41}}), ["disagree", "shares=True"]),
    ],
)
def test_refusals(small, attempt, phrases):
    with refused(DesignError, *phrases):
        attempt(small)


def test_margins_that_nearly_agree_are_scaled_to_the_first(small):
    with pytest.warns(SurveyWarning, match="scaled to the first"):
        survey = small.rake(HALVES | {"y > 2": {True: 60.24, False: 40.16}})
    assert_rows(rows_of(survey.count(by="y > 2")), [{"estimate": 40}, {"estimate": 60}])


def test_shares_without_a_population_leave_its_size_an_estimate(small):
    survey = small.rake(HALVES | {"y > 2": {True: 0.66, False: 0.33}}, shares=True)
    se = np.sqrt(4 * np.var([6, 8, 10, 12], ddof=1))
    expected = [{"estimate": 36 * share, "se": se * share} for share in (1 / 3, 2 / 3)]
    assert_rows(rows_of(survey.count(by="y > 2")), expected)
    assert only_row(survey.total("y"))["note"] is None
    assert only_row(survey.rake(HALVES).count())["se"] == 0


def test_shares_of_a_population(small):
    survey = small.poststratify("g", {"a": 1, "b": 3}, shares=True, population=200)
    assert_rows(rows_of(survey.total("y")), [{"estimate": 50 / 10 + 150 * 33 / 26, "note": None}])


def test_each_replicate_shares_out_its_own_sum(small, tmp_path):
    survey = small.make_replicates("jk1").calibrate(HALVES, shares=True)
    sums = [36, *(4 / 3 * (36 - dropped) for dropped in (6, 8, 10, 12))]
    np.testing.assert_allclose(2 * weights_of(survey, tmp_path)[:, :4].sum(axis=1), sums)


@pytest.mark.parametrize(("method", "replicated"), [("linear", False), ("raking", True)])
def test_a_total_of_zero_takes_its_rows_out_for_good(small, method, replicated, tmp_path):
    survey = small.make_replicates("jk1") if replicated else small
    with pytest.warns(SurveyWarning, match="a total of 0"):
        survey = survey.calibrate({"g": {"a": 0, "b": 52}}, method=method)
    others = survey_of({n: values[4:] for n, values in ROWS.items()}, weight="w", cluster="psu")
    others = (others.make_replicates("jk1") if replicated else others).rake({"g": {"b": 52}})
    for later in (lambda s: s, lambda s: s.trim(lower=11).calibrate({"y": 80})):
        [expected] = rows_of(later(others).total("y * y"))
        assert_rows(rows_of(later(survey).total("y * y")), [expected])
    assert expected["n"] == 4
    assert (weights_of(later(survey), tmp_path)[:, :4] == 0).all()


def test_a_count_that_is_known_stays_so_through_trimming(small):
    for survey in (small, small.make_replicates("jk1")):
        trimmed = survey.poststratify("g", HALVES["g"]).trim(upper=1.3, relative=True, by="g")
        assert_rows(rows_of(trimmed.count(by="g")), [{"estimate": 50, "se": 0}] * 2)


def test_where_every_row_is_clipped_they_share_their_classs_total(small):
    y, w = (np.reshape(ROWS[name], (2, 4)) for name in ("y", "w"))
    scores = (4.5 * (y - y.mean()) + y.mean() * w).sum(axis=0)
    expected = {"estimate": 4.5 * y.sum(), "se": np.sqrt(4 * scores.var(ddof=1))}
    for bounds in ({"lower": 4.5, "upper": 4.5}, {"lower": 1, "upper": 1, "relative": True}):
        assert_rows(rows_of(small.trim(**bounds).total("y")), [expected])


def test_no_trimmed_replicate_turns_negative(tmp_path):
    """Without row 4, the bound of 3 alone would take 12 of the 4 that the replicate has."""
    survey = survey_of({"w": [1.0, 1, 1, 21]}, weight="w").make_replicates("jk1")
    expected = [[3, 3, 3, 15], *np.column_stack([4 - 4 * np.eye(3), [92 / 3 - 8] * 3]), [4 / 3] * 4]
    expected[-1][-1] = 0
    np.testing.assert_allclose(weights_of(survey.trim(lower=3), tmp_path), expected)
    # Here a free row remains, and keeps its proportion to the clipped ones.
    survey = survey_of({"w": [1.0, 1, 5, 33]}, weight="w").make_replicates("jk1")
    full, *_, last = weights_of(survey.trim(lower=4), tmp_path)
    np.testing.assert_allclose(full, [4, 4, 5 * 32 / 38, 33 * 32 / 38])
    np.testing.assert_allclose(last, [*(full[:3] / full[:3].sum() * 7 * 4 / 3), 0])


def test_margins_from_a_file(small, tmp_path):
    path = tmp_path / "margins.csv"
    path.write_text("variable,level,population\ng,a,30\ng,b,20\npsu,,125\n")
    found = rows_of(small.rake(path).total(["g = 'a'", "g = 'b'", "psu"]))
    assert_rows(found, [{"estimate": total} for total in (30, 20, 125)])


def test_check_lists_the_steps(small):
    summary = small.nonresponse("y > 0", by="g").poststratify("g", HALVES["g"]).check()
    kept = np.array([[1, 3, 4], [5, 7, 8]])
    for step, factors, sums in zip(
        summary.steps, ([10 / 8, 26 / 20], [50 / 26, 5]), ([10, 26], [50, 50]), strict=True
    ):
        w = kept * (sums / kept.sum(axis=1))[:, None]
        assert [step.least_factor, step.greatest_factor] == pytest.approx(factors)
        assert step.kish == pytest.approx(6 * (w**2).sum() / w.sum() ** 2)
    assert (summary.rows, summary.zero_weights) == (8, 2)
    assert "Step 1                adjusted for nonresponse (y > 0) within g" in repr(summary)
    assert "Step 2                post-stratified on g" in repr(summary)


def test_the_design_of_an_adjusted_survey_warns(small):
    with pytest.warns(SurveyWarning, match="trimmed.*design lacks"):
        assert small.trim(upper=6).design == small.design


@pytest.mark.parametrize(
    ("step", "change"),
    [
        (lambda s: s.nonresponse("y > 0"), {"y": [1.0] * 8}),
        (lambda s: s.trim(upper=6), {"w": [2.0, 2, 3, 4, 5, 6, 7, 7]}),
    ],
)
def test_a_later_change_in_the_data_is_refused(step, change, tmp_path):
    path = tmp_path / "sample.parquet"
    pq.write_table(pa.table(ROWS), path)
    survey = step(Survey(path, Design("w", cluster="psu")))
    pq.write_table(pa.table(ROWS | change), path)
    with refused(DataError, "has changed"):
        survey.total("y")
