"""Stacked results. Equal weights with replacement make each sample's figures a textbook's."""

import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import only_row, refused, rows_of, survey_of

from sqlsurvey import Design, Estimates, QueryError, Source, Survey, Table, stack

RANDOM = np.random.default_rng(4)
NHANES = Path(__file__).parents[2] / "examples" / "nhanes.csv"
DESIGN = Design(weight="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")


def drawn(size, spread):
    y = RANDOM.normal(10, spread, size)
    return {"y": y, "z": y + RANDOM.normal(1, 2, size), "g": np.arange(size) % 2}


DATA = {2000: drawn(12, 1), 2001: drawn(30, 4), 2002: drawn(8, 2)}
A, B, C = DATA.values()


def years(call, data=DATA, independent=True):
    results = {year: call(survey_of(rows, weight=5)) for year, rows in data.items()}
    return stack(results, "year", independent=independent)


def welch(*parts):
    """The se and df of a sum of the means of independent samples."""
    variances = np.array([np.var(part, ddof=1) / len(part) for part in parts])
    degrees = np.array([len(part) - 1 for part in parts])
    return variances.sum() ** 0.5, variances.sum() ** 2 / (variances**2 / degrees).sum()


def figures(row, *names):
    return pytest.approx(tuple(row[name] for name in names))


def test_a_comparison_is_welchs_t_test():
    compared = years(lambda s: s.mean("y")).compare("year", successive=True)
    for row, (earlier, later) in zip(rows_of(compared), [(A, B), (B, C)], strict=True):
        test = stats.ttest_ind(later["y"], earlier["y"], equal_var=False)
        expected = test.statistic, test.df, test.pvalue, *test.confidence_interval()
        assert figures(row, "t", "df", "p", "ci_low", "ci_high") == expected
        assert row["n"] == len(earlier["y"]) + len(later["y"])


def test_several_rows_of_one_sample_are_one_component():
    change = {(2001, "z"): 1, (2001, "y"): -1, (2000, "z"): -1, (2000, "y"): 1}
    means = years(lambda s: s.mean(["y", "z"]))
    expected = welch(A["z"] - A["y"], B["z"] - B["y"])
    assert figures(only_row(means.contrast(change)), "se", "df") == expected
    twice = means.compare("year", successive=True).contrast([-1, 0, 0, 0])
    assert figures(only_row(twice), "se", "df") == welch(A["y"], B["y"])


def test_a_trend_counts_its_middle_year_only_in_n():
    row = only_row(years(lambda s: s.mean("y")).trend("year"))
    slope = (C["y"].mean() - A["y"].mean()) / 2
    assert figures(row, "estimate", "se", "df", "n") == (slope, *welch(A["y"] / 2, C["y"] / 2), 50)


def test_a_ratio_is_tested_on_the_log_scale():
    ratio = years(lambda s: s.mean("y"), {1: A, 2: B}).compare("year", ratio=True)
    se, df = welch(A["y"] / A["y"].mean(), B["y"] / B["y"].mean())
    value = B["y"].mean() / A["y"].mean()
    p = 2 * stats.t.sf(abs(np.log(value)) / se, df)
    assert figures(only_row(ratio), "estimate", "cv", "df", "p") == (value, se, df, p)
    assert ratio.test().p == pytest.approx(p)


def test_covariances_and_a_joint_test():
    means = years(lambda s: s.mean(["y", "z"]), {1: A, 2: B})
    a, b = (np.cov(one["y"], one["z"]) / len(one["y"]) for one in (A, B))
    assert means.covariance() == pytest.approx(np.block([[a, 0 * a], [0 * b, b]]))
    assert means.compare("year").covariance() == pytest.approx(a + b)
    # Krishnamoorthy and Yu's test of two mean vectors.
    gap, inverse = np.array([B[v].mean() - A[v].mean() for v in "yz"]), np.linalg.inv(a + b)
    shares = [(a @ inverse, 11), (b @ inverse, 29)]
    df = 6 / sum((np.trace(s @ s) + np.trace(s) ** 2) / d for s, d in shares)
    f = gap @ inverse @ gap * (df - 1) / (2 * df)
    found = vars(means.compare("year").test())
    assert figures(found, "statistic", "df2", "p") == (f, df - 1, stats.f.sf(f, 2, df - 1))
    assert years(lambda s: s.mean("y")).compare("year").test().df1 == 2


def test_ratios_of_models_are_compared_as_logs():
    def fitted(survey):
        return survey.regress("y ~ 1", family="gamma")

    se, df = welch(A["y"] / A["y"].mean(), C["y"] / C["y"].mean())
    expected = C["y"].mean() / A["y"].mean(), se, df
    before, after = (years(f, {1: A, 2: C}) for f in (lambda s: fitted(s).exp(), fitted))
    for compared in (
        before.compare("year"),
        after.exp().compare("year"),
        after.compare("year").exp(),
    ):
        row = only_row(compared)
        assert figures(row, "estimate", "cv", "df") == expected
        assert compared.covariance()[0, 0] == pytest.approx(row["se"] ** 2)
        assert compared.test().p == pytest.approx(row["p"])


def test_pooled_imputations_are_one_component():
    pooled = survey_of(B, weight=5).imputed({"v": ["y", "z"]}).mean("v")
    plain = survey_of({"v": A["y"]}, weight=5).mean("v")
    both = stack({"a": plain, "b": pooled}, "year", independent=True)
    between = 1.5 * np.var([B["y"].mean(), B["z"].mean()], ddof=1)
    b = np.mean([np.var(B[v], ddof=1) / 30 for v in "yz"]) + between
    a = np.var(A["y"], ddof=1) / 12
    df = (a + b) ** 2 / (a**2 / 11 + b**2 / only_row(pooled)["df"])
    assert figures(only_row(both.compare("year")), "se", "df") == ((a + b) ** 0.5, df)
    assert both.components()["variance"].to_pylist() == pytest.approx([a, 0, b - between, between])
    assert both.compare("year").components()["stage"].to_pylist() == [1, None]


def test_unknown_errors_pass_on():
    lucky = years(lambda s: s.mean("y > 10"), {1: A, 2: {"y": [1, 2, 3]}}).compare("year")
    row = only_row(lucky)
    assert row["se"] > 0 and row["p"] is row["ci_low"] is None and "luck" in row["note"]
    with refused(QueryError, "luck"):
        lucky.test()
    lone = years(lambda s: s.mean("y"), {1: A, 2: {"y": [1.0, None, None]}}).compare("year")
    assert only_row(lone)["se"] is None and np.isnan(lone.covariance()).all()
    empty = years(lambda s: s.mean("y", where="y > 5"), {1: A, 2: {"y": [1, 2]}}).compare("year")
    assert only_row(empty)["estimate"] is only_row(empty)["se"] is None


def test_a_stack_of_stacks():
    inner = {"x": {1: A, 2: B}, "w": {1: C, 2: A}}
    parts = {name: years(lambda s: s.mean("y"), data) for name, data in inner.items()}
    compared = stack(parts, "place", independent=True).compare("year").compare("place")
    assert figures(only_row(compared), "se", "df") == welch(A["y"], B["y"], C["y"], A["y"])
    parts["x"] = years(lambda s: s.mean("y"), independent=False)
    with refused(QueryError, "independent=True"):
        stack(parts, "place", independent=True).compare("place")


def test_what_needs_independence_or_the_survey():
    means = years(lambda s: s.mean("y"), independent=False)
    for method, *given in [["compare", "year"], ["trend", "year"], ["test"], ["covariance"]]:
        with refused(QueryError, "independent=True"):
            getattr(means, method)(*given)
    copy = pickle.loads(pickle.dumps(means := years(lambda s: s.mean("y"))))
    assert repr(copy) == repr(means)
    with refused(QueryError, "pickled"):
        stack({"a": copy, "b": means}, "place", independent=True).compare("place")


def test_one_source_is_not_two_samples(tmp_path):
    survey = survey_of(A, weight=5)
    pairs = [
        (survey.mean("y"), survey.with_columns({"u": "y + 1"}).mean("u", where="g = 1")),
        (Survey(NHANES, DESIGN).count(), Survey(NHANES, DESIGN).count()),
    ]
    for pair in pairs:
        with refused(QueryError, "same rows"):
            stack(dict(enumerate(pair)), "year", independent=True)
    copy = Survey(shutil.copy(NHANES, tmp_path), DESIGN)
    assert len(stack({1: pairs[1][0], 2: copy.count()}, "year", independent=True)) == 2


def test_two_sheets_are_two_samples(tmp_path):
    import xlsxwriter

    with xlsxwriter.Workbook(path := tmp_path / "years.xlsx") as book:
        for name, data in {"a": A, "b": A}.items():
            book.add_worksheet(name).write_column(0, 0, ["y", *data["y"]])
    means = {name: Survey(Source(path, sheet=name), Design(weight=5)).mean("y") for name in "ab"}
    assert only_row(stack(means, "year", independent=True).compare("year"))["estimate"] == 0


def test_unlike_results_and_bad_arguments():
    s = survey_of(A | {"t": ["a", "b"] * 6}, weight=5)
    mean, model, by = s.mean("y"), s.regress("y ~ z"), s.mean("y", by="g")
    text = survey_of({"y": [1, 2, 3, 4], "g": [*"aabb"]}, weight=5).mean("y", by="g")
    for a, b, phrase in [
        (mean, model, "is a model"),
        (model, model.exp(), "ratios"),
        (mean, s.mean("y", confidence=0.9), "90%"),
        (mean, by, "is by g"),
        (by, text, "different types"),
        (s.table("y"), s.table("y", statistic="median"), "statistic of y"),
        (mean, 3, "dict of results"),
    ]:
        with refused(QueryError, phrase):
            stack({"a": a, "b": b}, "year")
    for key in "G", "estimate", "label", "", 3:
        with refused(QueryError, "key"):
            stack({"a": by}, key)
    for results in {}, [mean], {None: mean}, {1: mean, "1": mean}:
        with refused(QueryError, "result"):
            stack(results, "year")
    assert stack({1: mean, "all": mean}, "year").to_arrow()["year"].to_pylist() == ["1", "all"]


def test_unlike_rows_are_not_compared():
    models = years(lambda s: s.regress("y ~ C(g)"), {1: A, 2: B | {"g": np.arange(30) % 3 - 1}})
    with refused(QueryError, "reference level of g"):
        models.compare("year")
    a, b = (survey_of(data, weight=5) for data in (A, C))
    families = {1: a.regress("y ~ z"), 2: b.regress("y ~ z", family="gamma")}
    with refused(QueryError, "family"):
        stack(families, "year", independent=True).compare("year")
    with refused(QueryError, "such as the variable"):
        stack({1: a.mean("y"), 2: b.mean("z")}, "year", independent=True).compare("year")


def test_tables_stay_wide_and_suppressed_figures_stay_hidden(tmp_path):
    rule = {"suppress": "n < 10"}
    tables = years(lambda s: s.table("y", groups="g", tests=True, reliability=rule), {1: A, 2: B})
    assert isinstance(tables, Table) and tables.tests["year"].to_pylist() == [1, 2]
    assert f"{B['y'][::2].mean():.2f}" in repr(tables) and "*" in repr(tables)
    flags = [row["flag"] for row in rows_of(tables.compare("year"))]
    assert flags == [None, "suppress", "suppress"]  # The total has 12 rows, and each group 6.
    small = survey_of(C, weight=5).regress("y ~ 1", reliability=rule)
    models = stack({"Large": survey_of(B, weight=5).regress("y ~ 1"), "Small": small}, "model")
    assert cells(models, tmp_path)["Intercept"][1].strip("\\") == "*"


def cells(result, folder, **options):
    result.write(folder / "table.md", **options)
    lines = [line for line in (folder / "table.md").read_text().splitlines() if line[:1] == "|"]
    rows = [
        [c.replace("&emsp;", "").replace("**", "").strip() for c in line[1:-1].split("|")]
        for line in lines
    ]
    return {first.replace("&nbsp;", ""): others for first, *others in rows}


@pytest.fixture(scope="module")
def models():
    nhanes = Survey(NHANES, DESIGN)
    formulas = {"Crude": "HI_CHOL ~ C(race)", "Adjusted": "HI_CHOL ~ agecat + C(race)"}
    return {name: nhanes.regress(f, family="logistic").exp() for name, f in formulas.items()}


def test_models_stand_side_by_side(models, tmp_path):
    table = cells(stack(models, "model"), tmp_path)
    assert table["1"] == ["Ref.", "Ref."] and table["(0,19\\]"] == ["", "Ref."]
    assert table["3"] == ["0.76 (0.54, 1.07)", "0.66 (0.48, 0.91)"]  # From svyglm in R.
    assert table["Unweighted n"] == ["7,846", "7,846"]
    for result in stack(models, "model"), models["Adjusted"]:
        kept = [*cells(result, tmp_path, terms="C(Race)")][2:]
        assert kept == ["race", *"1234", "Unweighted n"]
    with refused(QueryError, "'sex'", "agecat"):
        cells(models["Adjusted"], tmp_path, terms=["race", "sex"])
    with refused(QueryError, "terms"):
        models["Crude"].write(tmp_path / "a.csv", terms="race")
    with refused(QueryError, "for a model"):
        cells(survey_of(A, weight=5).mean("y"), tmp_path, terms="y")


def test_each_model_shows_its_own_events(models, tmp_path):
    def with_events(model, count):
        report = model._report
        table = report.table.append_column("events", [[count] * len(model)])
        return Estimates(replace(model._result, report=replace(report, table=table)))

    counted = {"a": with_events(models["Crude"], 12), "b": with_events(models["Adjusted"], 9)}
    table = cells(stack(counted | {"c": models["Crude"]}, "model"), tmp_path)
    assert table["Unweighted events"] == ["12", "9", ""]


def test_a_forest_plot_keeps_each_models_colour(models):
    from sqlsurvey.report.plots.panels import forest

    lines = {line.label: line for line in forest(stack(models, "model")._report).lines}
    assert [mark.series for mark in lines["2"].marks] == [0, 1]
    assert [mark.series for mark in lines["(19,39]"].marks] == [1]
    assert lines["(0,19] (reference)"].is_reference
