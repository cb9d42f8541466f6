"""A file is written whole or not at all, and never over an input."""

import errno
import os
import stat

import pytest
from support import refused

from sqlsurvey import DataError
from sqlsurvey.basics.safe_writing import replacing


@pytest.fixture
def old(tmp_path):
    (tmp_path / "out.csv").write_text("old")
    return tmp_path / "out.csv"


def write(path, inputs=()):
    with replacing(path, inputs) as temporary:
        temporary.write_text("new")


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_the_old_file_stands_until_the_new_one_is_whole(old):
    with replacing(old) as temporary:
        temporary.write_text("new")
        assert old.read_text() == "old"
    assert contents(old.parent) == {"out.csv": "new"}


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space"), DataError)],
)
def test_a_failure_leaves_the_folder_as_it_was(old, failure, seen):
    with pytest.raises(seen), replacing(old) as temporary:
        temporary.write_text("half")
        raise failure
    assert contents(old.parent) == {"out.csv": "old"}


def test_permissions_are_kept(old):
    old.chmod(0o600)
    write(old)
    assert stat.S_IMODE(old.stat().st_mode) == 0o600


def test_a_link_is_written_through(old):
    link = old.with_name("link.csv")
    link.symlink_to(old)
    write(link)
    assert link.is_symlink()
    assert old.read_text() == "new"


@pytest.mark.parametrize("alias", ["out.csv", "inner/../out.csv", "~/out.csv", "soft", "hard"])
def test_an_input_is_known_under_any_name(old, monkeypatch, alias):
    monkeypatch.chdir(old.parent)
    monkeypatch.setenv("HOME", str(old.parent))
    os.mkdir("inner")
    os.symlink(old, "soft")
    os.link(old, "hard")
    for output, given in [(alias, old), (old, alias)]:
        with refused(DataError, "one of the inputs"):
            write(output, ["absent.csv", given])
    assert old.read_text() == "old"


@pytest.mark.parametrize(
    ("path", "phrase"),
    [
        ("absent/out.csv", "no folder"),
        ("absent/", "folder"),
        (".", "a folder"),
        ("pipe", "not an ordinary file"),
        ("x" * 300, "too long"),
        ("a\0b", "path"),
        (None, "path"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_path_that_cannot_be_a_file_is_refused(tmp_path, monkeypatch, path, phrase):
    monkeypatch.chdir(tmp_path)
    os.mkfifo("pipe")
    with refused(DataError, phrase):
        write(path)
    assert os.listdir() == ["pipe"]
