"""a server gives DuckDB's models."""

from model_sample import DESIGN, SURVEY, TABLE, figures
from score_samples import opened
from servers import on_every_server
from support import assert_rows, refused, rows_of, survey_warnings

from sqlsurvey import QueryError, Survey

pytestmark = on_every_server


def test_a_model_in_each_domain_with_its_margins(source):
    survey = Survey(source(TABLE.drop_columns("rank")), DESIGN)
    found, expected = (
        one.regress("b ~ pow(x, 2) + a", family="logistic", by="g") for one in (survey, SURVEY)
    )
    assert_rows(rows_of(found), rows_of(expected))
    assert_rows(rows_of(found.margins("x", at=1)), rows_of(expected.margins("x", at=1)))
    if survey._dataset.engine.dialect == "spark":
        with refused(QueryError, "not a power"):
            survey.regress("y ~ I(age ^ 2)")


def test_a_cubic_in_the_year_for_a_share_with_a_certain_level(source):
    survey = Survey(source(TABLE.drop_columns("rank")), DESIGN)
    powers = " + ".join(f"pow(2000 + age % 9, {power})" for power in (1, 2, 3))
    formula = f"if(a = 'p', 0, k / 3) ~ a + {powers}"
    with survey_warnings():
        found, expected = (one.regress(formula, family="probit") for one in (survey, SURVEY))
    assert_rows(figures(found), figures(expected), rel=1e-6)


def test_an_ordinal_model_under_replicates(source):
    with opened("replicates", source) as on_server, opened("replicates") as local:
        found, expected = (one.regress("k ~ g", family="ordinal") for one in (on_server, local))
    assert_rows(rows_of(found), rows_of(expected))
