"""The code in the README, the docs and the examples runs.

A page's Python and shell blocks run in order, with shared names, in a folder that holds a copy of
`examples/`. A comment on the line before a block changes what is done with it:

    <!-- not run: reason -->    skips it
    <!-- file: NAME -->         saves it under that name, for the blocks after it
    <!-- warns: WORDS -->       expects a warning with these words, which the prose should explain

Any other `SurveyWarning` fails. An example expects one with a comment, `# Warns: WORDS`.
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
import warnings
from contextlib import contextmanager
from itertools import zip_longest

import pytest
from support import ROOT

from sqlsurvey import SurveyWarning

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = sorted(path for path in (ROOT / "examples").rglob("*") if path.suffix in (".py", ".sh"))
BLOCK = re.compile(
    r"(?:<!-- (?P<order>not run|file|warns): (?P<detail>[^\n]+?) -->\s*)?"
    r"^ *```(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Work in a stand-in for a clone, whose `.venv` leads to the Python that runs the tests."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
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
        pytest.param(
            path,
            id=path.name,
            marks=[pytest.mark.spark] * path.name.startswith(("spark", "engines")),
        )
        for path in paths
    ]


@pytest.fixture
def session(request):
    """Start Spark where it is needed, so that `getOrCreate` finds the tests' own session."""
    if request.node.get_closest_marker("spark"):
        request.getfixturevalue("spark_session")


def run_shell(*arguments):
    command = ["bash", "-euo", "pipefail", *arguments]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert done.returncode == 0, f"{arguments[-1]}\n{done.stderr}"
    for message in re.findall(r"(?m)(?:^warning|SurveyWarning): (.*)", done.stderr):
        warnings.warn(message, SurveyWarning, stacklevel=2)
    return done.stdout


@contextmanager
def expecting(phrases):
    """Each phrase must be in a warning, and each `SurveyWarning` must have one of them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SurveyWarning)
        yield
    said = [str(one.message) for one in caught if issubclass(one.category, SurveyWarning)]
    assert [message for message in said if not any(p in message for p in phrases)] == []
    assert [phrase for phrase in phrases if not any(phrase in m for m in said)] == []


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
        expected = [block["detail"]] if block["order"] == "warns" else []
        if block["order"] == "file":
            (folder / block["detail"]).write_text(code, "utf-8")
        elif language in ("python", "py"):
            # Blank lines make a traceback give the page's own line numbers.
            above = "\n" * text.count("\n", 0, block.start("code"))
            with expecting(expected):
                exec(compile(above + code, str(page), "exec"), names)
            printed = capsys.readouterr().out
        elif language in ("sh", "bash", "shell"):
            assert not re.search(r"pip install|pytest|\.ci/run", code), f"Mark as not run: {code}"
            with expecting(expected):
                printed = run_shell("-c", code)
        if shown is not None and printed is not None:
            assert printed.split() == shown.split(), f"{code}\nprints\n{printed}"


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def anchors(page):
    """The names that GitHub gives a page's headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_to_files_and_headings(page):
    for link, anchor in re.findall(r"\]\((?![a-z]+:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / link if link else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), f"{link}#{anchor}"


@pytest.mark.parametrize("script", cases(SCRIPTS))
def test_an_example_runs_and_prints(script, session, folder, capsys, monkeypatch):
    copy = str(folder / script.relative_to(ROOT))
    with expecting(re.findall(r"# Warns: (.*)", script.read_text("utf-8"))):
        if script.suffix == ".sh":
            assert run_shell(copy)
        else:
            monkeypatch.setattr(sys, "argv", [copy])
            runpy.run_path(copy, run_name="__main__")
            assert capsys.readouterr().out
