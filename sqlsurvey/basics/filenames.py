"""Work with file names: detect formats, match globs, skip non-data files, hide credentials."""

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
_DOCUMENTATION_NAME = re.compile(
    r"(read_?me|licen[cs]e|codebook|notes?)(?![a-z]).*\.txt", re.IGNORECASE
)
# A password may hold any character, so it runs to the last @. Digits and a slash are a port.
_USER = r"[^\s/:@]*:(?!\d+/)\S*@|[^\s/?#]*@"
_SCHEME = r"\b[a-z][a-z0-9+]{1,20}:/+"
_PATH = rf"(?:(?!{_SCHEME})[^\s?]|\?(?![\w.%&-]+=))*"
_URL = re.compile(
    rf"(?P<scheme>{_SCHEME})(?:{_USER})?(?P<path>{_PATH})(?:\?[^\s'\"]*)?",
    re.IGNORECASE,
)


def unpacked_name(name: str) -> str:
    """The name without a final `.gz`, `.bz2` or `.xz`."""
    return re.sub(r"(?i)[.](gz|bz2|xz)$", "", name)


def suffix_of(name: str) -> str:
    """The lower-case suffix, ignoring compression and final spaces: `.csv` for `A.CSV.gz`."""
    return PurePosixPath(unpacked_name(name.rstrip()).lower()).suffix


def is_ignored(parts: Sequence[str]) -> bool:
    """True for hidden, temporary and marker files, such as `_SUCCESS`, which hold no data.

    `parts` are the components of the file's path below the folder being searched.
    """
    return any(
        part.startswith((".", "~$"))
        or part in ("__MACOSX", "_temporary", "_metadata", "_common_metadata", "_SUCCESS")
        for part in parts
    )


def is_documentation(name: str) -> bool:
    """True for a `.txt` file named like documentation, such as `README.txt` or `codebook.txt`."""
    return bool(_DOCUMENTATION_NAME.fullmatch(name))


def is_glob(text: str) -> bool:
    return bool(re.search(r"[*?[]", text))


def matches(parts: Sequence[str], pattern: Sequence[str], *, so_far: bool = False) -> bool:
    """True if a glob matches a path, or a folder that contains it.

    Both are given as path components. With `so_far`, the path is a folder, and it also counts if
    something inside it could match.
    """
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
    """Split a path into its longest existing folder and the rest, which may be a glob.

    Glob characters in the name of an existing folder are thus taken literally.
    """
    root = next((folder for folder in (path, *path.parents) if os.path.isdir(folder)), Path())
    return root, path.relative_to(root)


def local_path(location: str) -> Path | None:
    """The absolute path for a path or a `file:` URL, or None for any other URL."""
    if not location.lower().startswith("file:/"):
        return None if "://" in location else Path(location).absolute()
    path = re.sub(r"(?i)^file:(//(localhost)?)?(/(?=[a-z]:))?", "", location)
    # Some programs percent-encode such a URL, and some don't.
    return Path(path if os.path.exists(path) else unquote(path)).absolute()


def table_format(names_in: Callable[[str], Sequence[str]]) -> str | None:
    """ "Delta", "Iceberg" or "Hudi" if a folder is such a table, and otherwise None.

    `names_in(name)` lists the folder's subfolder `name`, and is empty if there is none.
    """
    if names_in("_delta_log"):
        return "Delta"
    if any(".metadata.json" in name for name in names_in("metadata")):
        return "Iceberg"
    return "Hudi" if names_in(".hoodie") else None


def local_table_format(folder: Path) -> str | None:
    """`table_format` for a folder on this machine."""

    def names_in(name: str) -> list[str]:
        try:
            return os.listdir(folder / name)
        except (OSError, ValueError):
            return []

    return table_format(names_in)


def without_credentials(text: str) -> str:
    """The text with the user name, password and query string removed from every URL in it."""
    return _URL.sub(r"\g<scheme>\g<path>", text) if ":/" in text else text
