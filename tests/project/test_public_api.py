"""What is released must keep working. A change here may add, but never remove or rename."""

import dataclasses
import inspect

import pytest
from support import assert_rows, rows_of, survey_of

import sqlsurvey

DEFAULTS = {
    "by": None,
    "where": None,
    "confidence": 0.95,
    "test_value": None,
    "df": "design",
    "deff": "sample",
    "deff_fpc": None,
    "listwise": False,
    "reliability": None,
}
SIGNATURES = {
    "connect": "database=':memory:', /, *, read_only=False, **surveys",
    "Connection.sql": "script, parameters=None",
    "Connection.execute": "script, parameters=None",
    "Connection.executemany": "script, parameters",
    "Connection.survey": "name",
    "Connection.register": "name, value",
    **{f"Connection.{name}": "" for name in ("cursor", "commit", "rollback", "close")},
    "Design": "weight=None, *, strata=None, cluster=None, population=None, rate=None, "
    "stages=None, replicates=None, singleton='zero', negative_weights='error'",
    "Design.load": "path, *, joint=None",
    "Design.save": "path",
    "Stage": "*, strata=None, cluster=None, population=None, rate=None, probability=None, "
    "joint=None, variance=None",
    "Survey": "source, design, *, whole_sample=False, connection=None, memory_limit=None, "
    "threads=None, progress=None",
    "Source": "path, *, delimiter=None, decimal=None, thousands=None, encoding=None, skip=None, "
    "skip_last=None, "
    "missing=None, sheet=None, member=None, labels=False, filesystem=None, types=None, "
    "layout=None, user_missing='missing'",
    "Query": "sql, /, **sources",
    "Question": "columns, *, where=None, nets=None, separator=None",
    "Survey.count": "*, interval=None, **options",
    "Survey.total": "variables, *, interval=None, **options",
    "Survey.variance": "variables, **options",
    "Survey.std": "variables, **options",
    "Survey.correlation": "a, b, **options",
    "Survey.geometric_mean": "variables, **options",
    "Survey.gini": "variables, **options",
    "Survey.poverty": "variables, *, line=None, share=0.6, alpha=0, within=None, **options",
    "Survey.share_ratio": "variables, q=0.2, *, ties='split', **options",
    "Survey.with_columns": "definitions",
    "Survey.mean": "variables, *, interval=None, standardize=None, **options",
    "Survey.proportion": "variables, *, interval=None, standardize=None, **options",
    "Survey.quantile": "variables, q=0.5, *, interval='woodruff', interpolate=False, **options",
    "Survey.query": "sql, *, interval=None, **options",
    "Survey.independence": "a, b, *, where=None, df='design'",
    "Estimates.covariance": "",
    "Estimates.contrast": "coefficients, *, interval='wald'",
    "Estimates.compare": "along, to=None, *, successive=False, ratio=False, adjust=None",
    "Survey.regress": "formula, *, family='linear', by=None, where=None, confidence=0.95, "
    "df='design', reliability=None, ties=None",
    "Survey.survival": "time, event, *, times=None, **options",
    "Survey.subset": "conditions",
    "Survey.ntile": "column, groups, *, name",
    "Survey.table": "variables, groups=None, *, total=True, statistic='mean', tests=False, "
    "letters=None, standardize=None, percent='column', smd=False, **options",
    "Estimates.trend": "along, scores=None",
    "Estimates.test": "",
    "Estimates.exp": "",
    "Model.test": "terms=None, *, nonlinear=False",
    "Model.curve": "column, at=None, *, ref=None",
    "Model.subgroups": "term, groups",
    "Model.predict": "name",
    "Model.margins": "column=None, at=None, *, by=None, unconditional=True, interval=None",
    "Survey.describe": "variables, **options",
    "Survey.ratio": "numerator, denominator, *, interval=None, **options",
    "Replicates": "columns, method, *, rho=None, scale=None, coefficients=None, multiplier=None, "
    "center='estimate', df=None",
    "Survey.assisted_total": "y, x, x_total, *, model, population=None, **options",
    "Survey.assisted_mean": "y, x, x_total, *, model, population=None, **options",
    "Survey.make_replicates": "method, *, count=None, rho=None, seed=None",
    "Survey.nonresponse": "responded, *, by=None",
    "Survey.trim": "*, lower=None, upper=None, relative=False, by=None",
    "Survey.poststratify": "by, totals, *, shares=False, population=None",
    "Survey.rake": "margins, *, shares=False, population=None, same_within=None, "
    "missing='error', weight_bounds=None",
    "Survey.calibrate": "totals, *, population=None, method='linear', bounds=None, shares=False, "
    "same_within=None, missing='error', weight_bounds=None",
    "Survey.imputed": "columns=None, *, stacked=None, variance='all'",
    "Survey.write": "path, *, drop=(), design=None, nonrespondents=False",
    "Survey.check": "",
    "Survey.close": "",
    "Estimates.components": "",
    "Estimates.plot": "kind='point', *, percent=False",
    "Estimates.to_arrow": "",
    "Estimates.to_pandas": "",
    "Estimates.to_polars": "",
    "Estimates.write": (
        "path, *, title=None, transpose=False, show=None, terms=None, decimals=None, notes=None"
    ),
    "stack": "results, key, *, independent=False",
    "Survey.icc": "variable",
    "select": "frame, method, *, n=None, rate=None, strata=None, cluster=None, size=None, "
    "order=None, seed, memory_limit=None, threads=None",
    "Sample.select": "method, *, n=None, rate=None, strata=None, cluster=None, size=None, "
    "order=None, seed=None",
    "Sample.survey": "",
    "Sample.to_arrow": "",
    "Sample.write": "path",
    "run_sql": "script, /, *, connection=None, **surveys",
    "compile_sql": "script, /, *, connection=None, dialect='duckdb', **surveys",
    "planning.sample_size": "margin, *, sd=None, proportion=None, population=None, "
    "confidence=0.95, deff=1, response_rate=1",
    "planning.allocate": "strata, *, n=None, budget=None, margin=None, method='proportional', "
    "fixed_cost=0, confidence=0.95, minimum=2",
    "planning.cluster_size": "*, cluster_cost, element_cost, icc",
    "planning.design_effect": "*, cluster_size, icc",
}
PROPERTIES = {
    "Estimates.sql",
    "Model.events",
    "Model.r_squared",
    "Sample.design",
    "Survey.design",
    "Table.tests",
}
ERRORS = ["DataError", "DesignError", "QueryError"]
CLASSES = [
    "Connection",
    "Design",
    "Estimates",
    "Model",
    "Query",
    "Question",
    "Replicates",
    "Sample",
    "Source",
    "Stage",
    "Survey",
    "Table",
]


def test_the_exported_names():
    others = [
        "SurveyError",
        "SurveyWarning",
        "compile_sql",
        "connect",
        "planning",
        "run_sql",
        "select",
        "stack",
    ]
    assert sorted(sqlsurvey.__all__) == sorted([*CLASSES, *ERRORS, *others])
    assert all(getattr(sqlsurvey, name).__doc__ for name in sqlsurvey.__all__)


def test_classes_offer_nothing_by_accident():
    offered = {
        f"{c}.{name}"
        for c in [*CLASSES, "planning"]
        for name in dir(getattr(sqlsurvey, c))
        if name[0] != "_"
    }
    for value in (sqlsurvey.Source, sqlsurvey.Question):
        offered -= {f"{value.__name__}.{field.name}" for field in dataclasses.fields(value)}
    inherited = {f"{c}.{name}" for c in ("Model", "Table") for name in dir(sqlsurvey.Estimates)}
    offered -= inherited - {"Model.test"}
    assert offered == {name for name in SIGNATURES if "." in name} | PROPERTIES


@pytest.mark.parametrize(("name", "expected"), SIGNATURES.items(), ids=SIGNATURES)
def test_a_signature(name, expected):
    target = sqlsurvey
    for part in name.split("."):
        target = getattr(target, part)
    parameters = inspect.signature(target).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    assert str(inspect.Signature(bare)) == f"({expected})"
    assert target.__doc__


def test_the_options_and_their_defaults():
    table = {"y": [1, 5, 2, None], "x": [1, 2, 4, 8]}
    survey = survey_of(table, weight=5)
    plain = rows_of(survey.mean(["y", "x"]))
    assert_rows(rows_of(survey.mean(["y", "x"], **DEFAULTS)), plain)
    with pytest.raises((TypeError, sqlsurvey.QueryError), match="wehre"):
        survey.mean("y", wehre="x > 1")


def test_one_class_catches_every_error():
    assert all(issubclass(getattr(sqlsurvey, name), sqlsurvey.SurveyError) for name in ERRORS)
    assert issubclass(sqlsurvey.SurveyWarning, UserWarning)


def test_the_fields_of_a_summary():
    fields = dataclasses.asdict(survey_of({"w": [2, 3]}, weight="w").check())
    assert {"rows", "strata", "clusters", "df", "singletons", "weighted_n"} <= set(fields)


def test_a_design_is_a_frozen_value():
    design = sqlsurvey.Design("w", strata="h")
    assert {design} == {sqlsurvey.Design("w", stages=[sqlsurvey.Stage(strata=["h"])])}
    with pytest.raises(AttributeError):
        design.weight = "v"
