"""Convert between a design's TOML text and a plain dict of the arguments of `Design`.

In the dict, `stages` is a list of dicts and `replicates` is a dict. A design file is only data:
loading one can bring in row-level expressions and the paths of local files, but no query or URL.
"""

import glob
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sqlsurvey.basics import decoding
from sqlsurvey.basics.safe_writing import PathLike
from sqlsurvey.errors import DesignError, message_of, suggestion

VERSION = 2
"""The format that is written. Earlier ones are read too. Version 2 added `negative_weights`."""

_SQL = re.compile(r"[\s(]*((select|with|from)[\s(*'\"]|--|/\*(?s:.*)\*/)", re.IGNORECASE)
_URL = re.compile(r"://|^[/\\]{2}")
_REMEDY = "Write the joint probabilities to a local CSV or Parquet file, and give its path."


class Keys(NamedTuple):
    """The keys that each section of a file may have."""

    design: Collection[str]
    stage: Collection[str]
    replicates: Collection[str]


def decode(content: bytes, name: str) -> dict[str, Any]:
    """Parse the bytes of the file `name` as TOML."""
    try:
        return tomllib.loads(decoding.decode(content))
    except UnicodeDecodeError:
        raise DesignError(f"{name} is not a design file, which is TOML saved as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise DesignError(f"{name} is not valid TOML: {error}.") from None


def to_arguments(document: dict[str, Any], keys: Keys, folder: Path) -> dict[str, Any]:
    """Check a parsed file's version and keys, and resolve its paths against `folder`."""
    # The version comes first, since a newer file will also have keys that are unknown here.
    version = document.get("version", 1)
    if type(version) is not int or version < 1:
        raise DesignError(f"version must be a whole number from 1 up, not {version!r}.")
    if version > VERSION:
        raise DesignError(
            f"The file has version {version}, but this sqlsurvey reads design files up to "
            f"version {VERSION}. Upgrade sqlsurvey."
        )
    _require_known(document, ["version", *keys.design], "at the top", keys)
    arguments = {key: value for key, value in document.items() if key != "version"}
    if "stages" in arguments:
        stages = arguments["stages"]
        if not (isinstance(stages, list) and all(isinstance(stage, dict) for stage in stages)):
            raise DesignError("Start each stage with the line [[stages]].")
        arguments["stages"] = [_stage(stage, n, keys, folder) for n, stage in enumerate(stages, 1)]
    if "replicates" in arguments:
        _check_replicates(arguments["replicates"], keys)
    return arguments


def _check_replicates(arguments: Any, keys: Keys) -> None:
    if not (isinstance(arguments, dict) and {"columns", "method"} <= set(arguments)):
        raise DesignError("Give the replicates' columns and method under the line [replicates].")
    _require_known(arguments, keys.replicates, "in replicates", keys)


def _stage(arguments: dict[str, Any], number: int, keys: Keys, folder: Path) -> dict[str, Any]:
    """Check the keys of one [[stages]] section, and load its `joint`."""
    _require_known(arguments, keys.stage, f"in stage {number}", keys)
    try:
        if "joint" in arguments:
            arguments["joint"] = _load_joint(arguments["joint"], keys, folder)
        return arguments
    except DesignError as error:
        raise DesignError(f"Stage {number}: " + message_of(error)) from None


def _require_known(given: Collection[str], known: Collection[str], place: str, keys: Keys) -> None:
    """Raise for an unknown key, with a hint if it belongs in another section or is misspelled."""
    for key in given:
        if key in known:
            continue
        if key in keys.stage:
            hint = " It belongs under a [[stages]] line."
        elif key in keys.design:
            hint = " It belongs above the first [[stages]] or [replicates] line."
        elif key in keys.replicates:
            hint = " It belongs under the [replicates] line."
        else:
            hint = suggestion(key, known) or f" The keys there are {', '.join(known)}."
        raise DesignError(f"Unknown key {key!r} {place}.{hint}")


def _load_joint(joint: Any, keys: Keys, folder: Path) -> Any:
    """Turn a stored `joint` into an Arrow table, a path or a list of paths."""
    if isinstance(joint, dict):
        _require_known(joint, ("columns", "types", "rows"), "in joint", keys)
        return _load_table(joint)
    if isinstance(joint, list) and joint:
        return [_load_path(part, folder) for part in joint]
    return _load_path(joint, folder)


def _load_path(text: Any, folder: Path) -> Path:
    """Resolve a stored path to a `Path`, which is never mistaken for SQL or a table's name."""
    if not isinstance(text, str) or not text or "\0" in text:
        raise DesignError(f"joint takes a path, a list of paths or a table, not {text!r}.")
    _require_local(text, folder)
    if re.search(r"[*?[]", text) and not os.path.exists(folder / text):
        folder = Path(glob.escape(str(folder)))
    return Path(os.path.normpath(folder / text))


def _require_local(text: str, folder: Path) -> None:
    """Raise if the text is SQL or a URL, neither of which a design file may hold."""
    if _SQL.match(text) and not os.path.exists(folder / text):
        raise DesignError(f"A design file can't hold SQL as joint: it is only data. {_REMEDY}")
    if _URL.search(text):
        raise DesignError(f"A design file can't hold a URL as joint: it is only data. {_REMEDY}")


def _load_table(stored: Mapping[str, Any]) -> Any:
    """Build an Arrow table from stored `columns`, `types` and `rows`, in which `{}` is null."""
    import pyarrow as pa

    try:
        names, rows = stored["columns"], stored["rows"]
        columns = []
        for kind, _, *cells in zip(stored["types"], names, *rows, strict=True):
            decimal = re.fullmatch(r"decimal128\((\d+), (\d+)\)", kind)
            wanted = (
                pa.decimal128(*map(int, decimal.groups())) if decimal else pa.type_for_alias(kind)
            )
            present = [None if cell == {} else cell for cell in cells]
            columns.append(pa.array(present, wanted if kind == "uint64" else None).cast(wanted))
        return pa.table(columns, names=names)
    except (KeyError, TypeError, ValueError, OverflowError, pa.ArrowException) as error:
        raise DesignError(
            "A table as joint needs columns, types and rows, with a type for each column and "
            f"a value of that type in each row ({error}). {_REMEDY}"
        ) from None


def encode(arguments: Mapping[str, Any], folder: Path) -> bytes:
    """The content of a design file in `folder`, with the paths in it relative to that folder."""
    import tomli_w

    top = {key: value for key, value in arguments.items() if key not in ("stages", "replicates")}
    # Each section is dumped separately, since tomli-w would write short stages as inline tables,
    # not under the [[stages]] lines that the docs and error messages refer to.
    sections = [("# A sample design for sqlsurvey.", {"version": VERSION, **top})]
    if "replicates" in arguments:
        sections.append(("[replicates]", arguments["replicates"]))
    for stage in arguments.get("stages", ()):
        entries = dict(stage)
        sections.append(("[[stages]]", entries))
        if (joint := entries.pop("joint", None)) is None:
            continue
        if paths := [_dump_path(path, folder) for path in joint_paths(joint)]:
            entries["joint"] = paths if isinstance(joint, list | tuple) else paths[0]
        else:
            sections.append(("[stages.joint]  # {} is a missing value.", _dump_table(joint)))
    text = "\n".join(f"{heading}\n{tomli_w.dumps(entries)}" for heading, entries in sections)
    try:
        return text.encode("utf-8")
    except UnicodeEncodeError:
        raise DesignError("A name or path in the design is not valid Unicode.") from None


def joint_paths(joint: Any) -> list[PathLike]:
    """`joint` as a list of paths, or an empty list if it is anything else, such as a table."""
    items = list(joint) if isinstance(joint, list | tuple) else [joint]
    return items if all(isinstance(item, str | os.PathLike) for item in items) else []


def _dump_path(given: PathLike, folder: Path) -> str:
    """A path to store: relative to `folder` where possible, so that both can move together."""
    if isinstance(given, str):
        _require_local(given, Path.cwd())
    path = Path(os.path.expanduser(given)).absolute()
    # A link inside the folder is kept, since it moves with the folder. Other links are resolved,
    # because `..` in the stored path would follow them anyway.
    if ".." in path.parts or not path.is_relative_to(folder):
        path = Path(os.path.realpath(path.parent), path.name)
    if path.parts[:2] != folder.parts[:2]:
        return path.as_posix()  # With no folder in common, the two can't be moved together.
    relative = Path(os.path.relpath(path, folder)).as_posix()
    return f"./{relative}" if _SQL.match(relative) else relative


def _dump_table(joint: Any) -> dict[str, Any]:
    """An Arrow table as the `columns`, `types` and `rows` that `_load_table` reads."""
    import pyarrow as pa

    if not isinstance(joint, pa.Table | pa.RecordBatch):
        raise DesignError(f"A design file can't hold a {type(joint).__name__} as joint. {_REMEDY}")
    types: list[str] = []
    columns: list[list[Any]] = []
    for field, column in zip(joint.schema, joint.columns, strict=True):
        kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        if pa.types.is_decimal128(kind) or pa.types.is_date(kind):
            cells = column.cast(pa.string()).to_pylist()
        else:
            cells = column.to_pylist()
        if not all(cell is None or isinstance(cell, int | float | str) for cell in cells):
            raise DesignError(
                f"A design file can't hold joint's column {field.name!r} of type {kind}. {_REMEDY}"
            )
        types.append(str(kind))
        columns.append([{} if cell is None else cell for cell in cells])  # TOML has no null.
    rows = list(zip(*columns, strict=True))
    stored = {"columns": joint.schema.names, "types": types, "rows": rows}
    _load_table(stored)  # A file that could not be loaded is refused now, not later.
    return stored
