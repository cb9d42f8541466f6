"""`Estimates.sql` reads as the textbook does, and holds only what the design needs."""

import pyarrow as pa
from support import ROOT, only_row

from sqlsurvey import Design, Survey

DESIGN = Design(weight="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")


def test_the_estimating_sql_comes_first_under_the_textbooks_names():
    sql = Survey(ROOT / "examples" / "nhanes.csv", DESIGN).mean("HI_CHOL").sql
    estimating, _, reading = sql.partition("the source was read as follows")
    for name in ("-- z_hi for mean(HI_CHOL)", "AS n_h", "AS sum_of_squares_1"):
        assert name in estimating
    assert [word for word in ("read_csv", "f_h", "fault", "CAST(NULL") if word in estimating] == []
    assert "read_csv" in reading


def test_a_name_stays_inside_its_comment():
    survey = Survey(pa.table({"y": [1, 2, 6]}), Design(2))
    name = "a\n; DROP TABLE x; -- ${b} \\"
    result = survey.mean({name: "y"})
    assert only_row(result)["variable"] == name
    assert "\n; DROP" not in result.sql
    assert "${" not in result.sql
