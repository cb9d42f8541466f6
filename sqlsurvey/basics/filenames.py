"""What the name of a file tells: its format, whether a folder's reader takes it, its secrets."""

import os
import re
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

FORMATS = {
    **dict.fromkeys([".csv", ".tsv", ".psv", ".tab", ".txt", ".dat"], "text"),
    **dict.fromkeys([".parquet", ".parq", ".pq"], "Parquet"),
    **dict.fromkeys([".sav", ".zsav", ".por"], "SPSS"),
    **dict.fromkeys([".sas7bdat", ".xpt"], "SAS"),
    **dict.fromkeys([".xlsx", ".xlsm", ".xls"], "Excel"),
    **dict.fromkeys([".zst", ".lz4", ".br", ".z", ".7z", ".rar", ".tar", ".tgz"], "packed"),
    ".dta": "Stata",
    ".zip": "zip",
}
_PROSE = re.compile(r"(read_?me|licen[cs]e|codebook|notes?)(?![a-z]).*\.txt", re.IGNORECASE)
# A password may hold any character, so it runs to the last @. Digits and a slash are a port.
_USER = r"[^\s/:@]*:(?!\d+/)\S*@|[^\s/?#]*@"
_SCHEME = r"\b[a-z][a-z0-9+]{1,20}:/+"
_PATH = rf"(?:(?!{_SCHEME})[^\s?]|\?(?![\w.%&-]+=))*"
_URL = re.compile(
    rf"(?P<scheme>{_SCHEME})(?:{_USER})?(?P<path>{_PATH})(?:\?[^\s'\"]*)?",
    re.IGNORECASE,
)


def unpacked_name(name: str) -> str:
    """Without any `.gz`, `.bz2` or `.xz`."""
    return re.sub(r"(?i)[.](gz|bz2|xz)$", "", name)


def suffix_of(name: str) -> str:
    """That of the unpacked file, in lower case."""
    return PurePosixPath(unpacked_name(name).lower()).suffix


def is_ignored(parts: Sequence[str]) -> bool:
    """Whether a path below a folder is among the markers and scratch that programs leave."""
    return any(
        part.startswith((".", "~$"))
        or part in ("__MACOSX", "_temporary", "_metadata", "_common_metadata", "_SUCCESS")
        for part in parts
    )


def is_prose(name: str) -> bool:
    """Whether a text file is named as one meant for people is."""
    return bool(_PROSE.fullmatch(name))


def is_glob(text: str) -> bool:
    return bool(re.search(r"[*?[]", text))


def matches(parts: Sequence[str], pattern: Sequence[str], *, so_far: bool = False) -> bool:
    """Whether a glob takes in a path or a folder above it. `so_far` asks if it might below."""
    if not pattern:
        return True
    if not parts:
        return so_far
    if pattern[0] == "**":
        return matches(parts, pattern[1:], so_far=so_far) or matches(
            parts[1:], pattern, so_far=so_far
        )
    alike = parts[0] == pattern[0] or fnmatchcase(parts[0], pattern[0])
    return alike and matches(parts[1:], pattern[1:], so_far=so_far)


def split_glob(path: Path) -> tuple[Path, Path]:
    """The part of a path that exists, whatever characters it holds, and the rest."""
    root = next((folder for folder in (path, *path.parents) if os.path.isdir(folder)), Path())
    return root, path.relative_to(root)


def local_path(location: str) -> Path | None:
    """The path that a path or a `file:` URL stands for, and None for any other URL."""
    if not location.lower().startswith("file:/"):
        return None if "://" in location else Path(location).absolute()
    path = re.sub(r"(?i)^file:(//(localhost)?)?(/(?=[a-z]:))?", "", location)
    # Some programs quote such a URL, and some don't.
    return Path(path if os.path.exists(path) else unquote(path)).absolute()


def table_format(names_in: Callable[[str], Sequence[str]]) -> str | None:
    """The kind of lake table that a folder is, given a way to list each folder directly in it."""
    if names_in("_delta_log"):
        return "Delta"
    if any(".metadata.json" in name for name in names_in("metadata")):
        return "Iceberg"
    return "Hudi" if names_in(".hoodie") else None


def local_table_format(folder: Path) -> str | None:
    def names_in(name: str) -> list[str]:
        try:
            return os.listdir(folder / name)
        except (OSError, ValueError):
            return []

    return table_format(names_in)


def without_credentials(text: str) -> str:
    """Text in whose URLs there is no user, password or query string."""
    return _URL.sub(r"\g<scheme>\g<path>", text)
