"""A table of four or more questions, which finds each level by a condition."""

import pyarrow as pa
import pytest
from support import rows_of

from sqlsurvey import Design, Survey


@pytest.mark.parametrize("level", ["Yes,\nalways", "Yes\r\n", "It's -- so\n\n'", "Yes\u2028no"])
def test_a_level_may_span_lines(level):
    questions = {f"q{number}": [level, level, "No", "No"] for number in range(4)}
    survey = Survey(pa.table({"w": [1, 2, 3, 4]} | questions), Design("w"))
    rows = rows_of(survey.table(list(questions)))
    assert {row["level"]: row["estimate"] for row in rows} == pytest.approx({level: 0.3, "No": 0.7})
