"""Which columns are categorical, and what follows the column that a margin sets."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
from model_sample import DESIGN, SURVEY, TABLE, column, figures
from support import assert_rows, refused, rows_of

from sqlsurvey import DataError, Design, Query, QueryError, Source, Survey


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    """The sample as a file, in which age has a top code and `padded` is age with leading zeros."""
    path = tmp_path_factory.mktemp("models") / "people.csv"
    padded = pa.array([f"{age:03}" for age in TABLE["age"].to_pylist()])
    options = pyarrow.csv.WriteOptions(quoting_style="none")
    pyarrow.csv.write_csv(TABLE.append_column("padded", padded), path, options)
    return Source(path, labels={"age": {80: "80+"}, "k": {1: "one", 2: "two", 3: "three"}})


def test_a_number_with_a_label_on_its_top_code_is_a_quantity(labelled):
    survey = Survey(labelled, DESIGN)
    model = survey.regress("y ~ age")
    slope, intercept = np.polyfit(TABLE["age"], TABLE["y"], 1, w=np.sqrt(TABLE["w"]))
    assert column(model, "estimate") == pytest.approx([intercept, slope])
    assert column(model.margins("age", at=80), "estimate") == pytest.approx(
        [intercept + 80 * slope]
    )
    mean = np.average(TABLE["age"], weights=TABLE["w"])
    assert column(survey.table("age"), "estimate") == pytest.approx([mean])
    # The whole column decides, whichever rows the model has.
    assert column(survey.regress("y ~ age", where="age > 78"), "term") == ["Intercept", "age"]
    assert column(survey.regress("y ~ C(age)", where="age > 78"), "term")[1] == "age[80+]"


@pytest.mark.parametrize(
    ("labels", "terms"),
    [
        ({0: "none", 1: "one", 2: "two"}, ["h[one]", "h[two]", "h[3]", "h[4]"]),
        ({0: "none", 4: "all", 7: "unused", 8: "unsure", 9: "refused"}, ["h"]),
    ],
)
def test_a_number_is_categorical_if_most_of_its_values_have_labels(labels, terms):
    survey = Survey(Source(TABLE, labels={"h": labels}), Design("w"))
    assert column(survey.regress("y ~ h"), "term")[1:] == terms


@pytest.mark.parametrize("wrapped", [False, True], ids=["file", "query"])
def test_leading_zeros_do_not_make_a_number_categorical(labelled, wrapped):
    source = Query("SELECT * FROM people", people=labelled) if wrapped else labelled
    model = Survey(source, DESIGN).regress("y ~ padded + k")
    assert column(model, "term") == ["Intercept", "padded", "k[two]", "k[three]"]


def test_squares_interactions_offsets_and_derived_columns_follow():
    survey = SURVEY.with_columns({"square": "age * age"})
    model = survey.regress("y ~ age + square + age:x + C(age > 40) + offset(ln(age))")
    mean_x = np.average(TABLE["x"], weights=TABLE["w"])
    expected = [
        {
            "age": age,
            "statistic": "margin",
            "estimate": np.dot(column(model, "estimate"), [1, age, age**2, age > 40, age * mean_x])
            + np.log(age),
        }
        for age in (20, 60)
    ]
    assert_rows(rows_of(model.margins("age", at=[20, 60])), expected)


def test_a_factor_follows_a_column_with_labels(labelled):
    margins = Survey(labelled, DESIGN).regress("y ~ k + x:I(k = 'two')").margins("k", at="two")
    plain = SURVEY.regress("y ~ C(k) + x:I(k = 2)").margins("k", at=2)
    assert_rows(rows_of(margins), [{"k": "two"} | row for row in figures(plain)])


def test_a_factor_follows_text_that_is_no_factor_itself():
    margins = SURVEY.regress("y ~ I(a = 'q')").margins("a", at="q")
    assert_rows(figures(margins), figures(SURVEY.mean("y", where="a = 'q'")))


def test_a_level_that_a_domain_lacks_has_no_share():
    model = SURVEY.regress("k ~ b", family="ordinal", by="g", where="g = 'u' OR k <> 2")
    assert column(model, "estimate")[-1] is None
    shares = column(model.margins("b", at=True), "estimate")[3:]
    assert (shares[1], sum(shares)) == (0, pytest.approx(1))


def test_margins_that_are_refused():
    model = SURVEY.regress("y ~ ln(age) + I(ln(age) ^ 2) + rank + x:I(rank >= 'mid')", by="g")
    for name, at, phrase in [
        ("age", None, "at=[20, 40]"),
        ("age", ["old"], "same type"),
        ("ln(age)", 3, "can't follow"),
        ("rank", None, "can't follow"),
        ("a", None, "does not use"),
        ("g", None, "in by"),
    ]:
        with refused(QueryError, phrase):
            model.margins(name, at)


@pytest.mark.parametrize("replicates", [False, True])
@pytest.mark.parametrize("name", ["y", "x", "a"])
def test_margins_refuse_changed_data(tmp_path, name, replicates):
    path = tmp_path / "people.parquet"
    pyarrow.parquet.write_table(TABLE, path)
    survey = Survey(path, DESIGN)
    model = (survey.make_replicates("jkn") if replicates else survey).regress("y ~ x + a")
    model.margins("a")
    changed = TABLE.set_column(TABLE.column_names.index(name), name, TABLE[name][::-1])
    pyarrow.parquet.write_table(changed, path)
    with refused(DataError, "changed"):
        model.margins("a")
