"""The code in the README, the docs and the examples runs.

A page's Python and shell blocks run in order, with shared names, in a folder that holds a copy of
`examples/` and `tests/data/`. A comment on the line before a block changes what is done with it:

    <!-- not run: reason -->    skips it
    <!-- file: NAME -->         saves it under that name, for the blocks after it

A `text` block straight after a block of code must be what that code prints, spacing aside.
"""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap
from itertools import zip_longest

import pytest
from support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sqlsurvey.SurveyWarning")]

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = sorted(path for path in (ROOT / "examples").rglob("*") if path.suffix in (".py", ".sh"))
BLOCK = re.compile(
    r"(?:<!-- (?P<order>not run|file): (?P<detail>[^\n]+?) -->\s*)?"
    r"^ *```(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Work in a stand-in for a clone, whose `.venv` leads to the Python that runs the tests."""
    for name in ("examples", "tests/data"):
        shutil.copytree(ROOT / name, tmp_path / name)
    programs = tmp_path / ".venv" / "bin"
    programs.mkdir(parents=True)
    for name, words in {"python": "", "python3": "", "sqlsurvey": "-m sqlsurvey"}.items():
        (programs / name).write_text(
            f'#!/bin/sh\nexec {shlex.quote(sys.executable)} {words} "$@"\n'
        )
        (programs / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(programs), prepend=os.pathsep)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def cases(paths):
    """Those with Spark in their name are marked as needing it."""
    return [
        pytest.param(path, id=path.name, marks=[pytest.mark.spark] * ("spark" in path.name))
        for path in paths
    ]


@pytest.fixture
def session(request):
    """Start Spark where it is needed, so that `getOrCreate` finds the tests' own session."""
    if request.node.get_closest_marker("spark"):
        request.getfixturevalue("spark")


def run_shell(*arguments):
    command = ["bash", "-euo", "pipefail", *arguments]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert done.returncode == 0, f"{arguments[-1]}\n{done.stderr}"
    return done.stdout


@pytest.mark.parametrize("page", cases(PAGES))
def test_a_pages_code_runs_and_prints_what_is_shown(page, session, folder, capsys):
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    blocks = list(BLOCK.finditer(text))
    assert 2 * len(blocks) == len(re.findall(r"(?m)^ *```", text)), "A block is not closed."
    for block, after in zip_longest(blocks, blocks[1:]):
        code, language = textwrap.dedent(block["code"]), block["language"]
        shown = printed = None
        if after and after["language"] == "text" and not text[block.end() : after.start()].strip():
            shown = textwrap.dedent(after["code"])
        if block["order"] == "not run":
            if shown is None or " && " not in code:
                continue
            code = code.rpartition(" && ")[2]  # What follows the installation can still run.
        if block["order"] == "file":
            (folder / block["detail"]).write_text(code, "utf-8")
        elif language in ("python", "py"):
            # Blank lines make a traceback give the page's own line numbers.
            above = "\n" * text.count("\n", 0, block.start("code"))
            exec(compile(above + code, str(page), "exec"), names)
            printed = capsys.readouterr().out
        elif language in ("sh", "bash", "shell"):
            assert not re.search(r"pip install|pytest|\.ci/run", code), f"Mark as not run: {code}"
            printed = run_shell("-c", code)
        if shown is not None and printed is not None:
            assert printed.split() == shown.split(), f"{code}\nprints\n{printed}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_to_files(page):
    prose = BLOCK.sub("", page.read_text("utf-8"))
    links = re.findall(r"\]\((?![a-z]+:)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("script", cases(SCRIPTS))
def test_an_example_runs_and_prints(script, session, folder, capsys, monkeypatch):
    copy = str(folder / script.relative_to(ROOT))
    if script.suffix == ".sh":
        assert run_shell(copy)
    else:
        monkeypatch.setattr(sys, "argv", [copy])
        runpy.run_path(copy, run_name="__main__")
        assert capsys.readouterr().out
