"""sqlsurvey agrees with the row-by-row oracle on samples that nobody chose."""

import math

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Oracle
from samples import EQUAL, UNEQUAL, calls, options, samples
from support import assert_rows, design_from, rows_of, survey_warnings

import sqlsurvey

pytestmark = pytest.mark.exhaustive


@pytest.mark.parametrize("first_stage", EQUAL + UNEQUAL)
@given(data=st.data(), call=calls, options=options)
def test_every_figure_is_the_oracles(first_stage, data, call, options):
    table, design = data.draw(samples([first_stage]))
    method, *arguments = call
    with survey_warnings(), sqlsurvey.Survey(pa.table(table), design_from(design)) as survey:
        rows = rows_of(getattr(survey, method)(*arguments, **options))

    expected = Oracle(table, design).estimate(method, *arguments, **options)
    assert_rows(rows, expected)
    for row in rows:
        assert all(math.isfinite(value) for value in row.values() if isinstance(value, float))
        assert row["note"] or None not in (row["estimate"], row["se"], row["ci_low"])
