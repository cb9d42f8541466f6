"""docs/reference.md is current, and explains every public name and argument."""

import re
import runpy

import pytest
from support import ROOT
from test_public_api import DEFAULTS, PROPERTIES, SIGNATURES

import sqlsurvey

PAGE = (ROOT / "docs" / "reference.md").read_text("utf-8")
_, *PIECES = re.split(r"(?m)^##+ (.+)\n", PAGE)
ENTRIES = dict(zip(PIECES[::2], PIECES[1::2], strict=True))


def test_the_page_is_current():
    made = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["page"]()
    assert made == PAGE, "Run: python docs/make_reference.py"


def test_every_public_name_has_an_entry():
    assert set(ENTRIES) == {*sqlsurvey.__all__, *SIGNATURES, *PROPERTIES}


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_argument_is_explained(name):
    signature = f"`{name}({SIGNATURES[name]})`".replace("'", '"')
    assert signature in ENTRIES[name]
    explained = set(re.findall(r"`\**(\w+)`", ENTRIES[name].replace(signature, "")))
    arguments = set(re.findall(r"(?:^|, )\**(\w+)", SIGNATURES[name]))
    assert arguments - explained <= {"variables", "options"}
    assert ("options" in arguments) == ("[Options](#survey)" in ENTRIES[name])


def test_the_arguments_that_methods_share_are_explained_once():
    assert [name for name in ["variables", *DEFAULTS] if f"`{name}`" not in ENTRIES["Survey"]] == []
