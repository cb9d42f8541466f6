"""A survey's own database and scratch folder."""

import multiprocessing
import os
import subprocess
import sys

import duckdb
import pytest
from support import only_row, refused

from sqlsurvey import Design, Survey, SurveyError
from sqlsurvey.engines.duckdb import DuckDBSession

DESIGN = Design(weight=1)


def value_of(expression, **options):
    with Survey(f"SELECT ({expression}) AS y FROM range(2)", DESIGN, **options) as survey:
        return only_row(survey.mean("y", deff=None))["estimate"]


def test_each_survey_has_its_own_limits():
    threads = "SELECT value::INTEGER FROM duckdb_settings() WHERE name = 'threads'"
    usual = int(value_of(threads))
    assert value_of(threads, threads=usual + 1) == usual + 1
    assert value_of(threads) == usual


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_process_starts_its_own():
    assert value_of("1") == 1
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(value_of, ["7"]).get(60) == 7


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_leaves_an_inherited_survey_to_its_parent():
    code = """
import os, sys
from sqlsurvey import Design, Survey
survey = Survey("SELECT range AS y FROM range(4)", Design(weight=1), threads=2)
survey.total("y + 1")
for closing in (True, False):
    if not os.fork():
        sys.exit(survey.close() if closing else 0)
    print(os.wait()[1], survey._dataset.engine.scratch.exists(), flush=True)
print(survey.total("y").to_arrow()["estimate"][0])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert done.stdout == "0 True\n0 True\n6.0\n", done.stderr


@pytest.mark.parametrize("connect", [lambda: None, duckdb.connect])
def test_closing_lets_a_running_call_finish_and_then_removes_the_scratch_folder(
    monkeypatch, connect
):
    survey = Survey("SELECT range AS y FROM range(4)", DESIGN, connection=connect())
    scratch, stage = survey._dataset.engine.scratch, DuckDBSession._stage

    def closing(session, name, sql):
        survey.close()
        assert scratch.exists()
        stage(session, name, sql)

    monkeypatch.setattr(DuckDBSession, "_stage", closing)
    assert only_row(survey.total("y"))["estimate"] == 6
    assert not scratch.exists()
    with refused(SurveyError, "closed"):
        survey.total("y")
