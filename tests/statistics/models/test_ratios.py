"""exp of a model's contrasts, against exp of the limits that the contrasts have themselves."""

import pickle

import numpy as np
import pytest
from model_sample import DESIGN, SURVEY, TABLE, column
from support import assert_rows, refused, rows_of

from sqlsurvey import QueryError, Survey

_IMPUTED = TABLE.rename_columns({"x": "x1"}).append_column(
    "x2", [np.roll(TABLE["x"], 1) / 4 + TABLE["x"]]
)
SURVEYS = {
    "clusters": lambda: SURVEY,
    "replicates": lambda: SURVEY.make_replicates("jkn"),
    "imputations": lambda: Survey(_IMPUTED, DESIGN).imputed({"x": ["x1", "x2"]}),
}
CONTRASTS = {
    "contrast": lambda one: one.contrast({"ten": {("u", "age"): 10}, "x": {("v", "x"): -1}}),
    "compare": lambda one: one.compare("g", adjust="holm"),
    "trend": lambda one: one.trend("g", [0, 5]),
}


@pytest.fixture(scope="module", params=SURVEYS)
def model(request):
    return SURVEYS[request.param]().regress("b ~ x + age", family="logistic", by="g")


@pytest.mark.parametrize("contrast", CONTRASTS.values(), ids=CONTRASTS)
def test_exp_before_or_after_a_contrast(model, contrast):
    logs = contrast(model)
    expected = [
        {name: np.exp(row[name]) for name in ("estimate", "ci_low", "ci_high")}
        | {name: row[name] for name in ("t", "p", "df", "n")}
        | {"se": row["se"] * np.exp(row["estimate"])}
        for row in rows_of(logs)
    ]
    for ratios in (logs.exp(), contrast(model.exp()), pickle.loads(pickle.dumps(logs)).exp()):
        assert_rows(rows_of(ratios), expected)
    assert vars(logs.exp().test()) == pytest.approx(vars(logs.test()))


def test_groups_of_odds_ratios_are_compared_by_their_ratio(model):
    odds = model.exp()
    u, v = np.reshape(column(odds, "estimate"), (2, -1))
    for found in (odds.compare("g"), odds.compare("g", ratio=True)):
        assert column(found, "estimate") == pytest.approx(v / u)
        assert set(column(found, "label")) == {"v / u"}


def test_exp_is_for_logs_alone():
    model = SURVEY.regress("b ~ a", family="logistic", by="g")
    margins = model.margins("a")
    for one in (model.exp(), margins, margins.compare("a"), model.compare("g", ratio=True)):
        with refused(QueryError, "ratio=True"):
            one.exp()
