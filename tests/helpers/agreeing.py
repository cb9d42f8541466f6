"""Run a script both ways, and compare the tables."""

import warnings

import duckdb
import pytest

from sqlsurvey import Survey, SurveyWarning, compile_sql, run_sql

FIGURES = ("se", "cv", "ci_low", "ci_high", "moe", "df", "deff", "deft", "n", "weighted_n")


def every_figure(*estimates, figures=FIGURES):
    """A select list. The columns of the first estimate are `estimate_0`, `se_0` and so on."""
    return ", ".join(
        f"{text} AS {name}_{n}"
        for n, estimate in enumerate(estimates)
        for name, text in {
            "estimate": estimate,
            **{figure: f"{figure}({estimate})" for figure in figures},
            "p": f"p_value({estimate}, 0.4)",
        }.items()
    )


def assert_same(found, expected):
    """The same rows in the same order. A true zero may come out as rounding error."""
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected, strict=True):
        for name, value in theirs.items():
            if isinstance(value, float):
                value = pytest.approx(value, rel=1e-8, abs=1e-11)
            assert ours[name] == value, f"{name} in {theirs}"


def compiled_rows(script, connection=None, **surveys):
    sql = compile_sql(script, connection=connection, **surveys)
    return (connection or duckdb.connect()).sql(sql).to_arrow_table().to_pylist()


def agree(script, connection=None, **surveys):
    """The compiled query's rows, which must be those of `run_sql`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurveyWarning)
        expected = run_sql(script, connection=connection, **surveys)
        found = compiled_rows(script, connection, **surveys)
    assert_same(found, expected.to_pylist())
    return found


def agree_on(rows, design, script):
    """The same for an Arrow table, which the script knows as the survey `s`."""
    connection = duckdb.connect()
    connection.from_arrow(rows).create("sample")
    return agree(script, connection, s=Survey("sample", design, connection=connection))
