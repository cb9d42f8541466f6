"""Keep a design in a TOML file, whose keys are the arguments of `Design` and `Stage`.

A design file is data. Loading one can bring in row-level expressions and the paths of local
files, but no query and no address.
"""

import dataclasses
import glob
import inspect
import json
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from sqlsurvey.basics.safe_writing import PathLike, replacing
from sqlsurvey.design import spss_plan
from sqlsurvey.design.values import Design, Replicates, Stage
from sqlsurvey.errors import DataError, DesignError, suggestion

VERSION = 1

_SQL = re.compile(r"[\s(]*((select|with|from)[\s(*'\"]|--|/\*(?s:.*)\*/)", re.IGNORECASE)
_ADDRESS = re.compile(r"://|^[/\\]{2}")
_INSTEAD = "Write the joint probabilities to a local CSV or Parquet file, and give its path."


def load(path: PathLike) -> Design:
    """Read a design, or an SPSS plan. A relative path in the file is relative to the file."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"A design is loaded from a file's path, not {path!r}.")
    name = os.fspath(path)
    try:
        file = Path(os.path.realpath(os.path.expanduser(name)))
        with Path(name).expanduser().open("rb") as stream:
            content = stream.read(spss_plan.MAX_BYTES + 1)
            is_plan = spss_plan.looks_like_plan(content)
            content += b"" if is_plan else stream.read()
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Can't read the design file {name}: {reason}.") from None
    if is_plan or name.lower().endswith(spss_plan.SUFFIXES):
        try:
            return spss_plan.design_of(content)
        except DesignError as error:
            raise DesignError(f"{name}: {error}") from None
    try:
        # Windows editors put a byte order mark first, which TOML does not allow.
        document = tomllib.loads(content.decode("utf-8-sig"))
    except UnicodeDecodeError:
        raise DesignError(f"{name} is not a design file, which is TOML saved as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise DesignError(f"{name} is not valid TOML: {error}.") from None
    try:
        return _design(document, file.parent)
    except DesignError as error:
        raise DesignError(f"{name}: {error}") from None


def _design(document: dict[str, Any], folder: Path) -> Design:
    # The version comes first, since a newer file will also have keys that are unknown here.
    version = document.get("version", 1)
    if type(version) is not int or version < 1:
        raise DesignError(f"version must be a whole number from 1 up, not {version!r}.")
    if version > VERSION:
        raise DesignError(
            f"The file has version {version}, but this sqlsurvey reads design files up to "
            f"version {VERSION}. Upgrade sqlsurvey."
        )
    _require_known(document, ["version", *inspect.signature(Design).parameters], "at the top")
    arguments = {key: value for key, value in document.items() if key != "version"}
    if "stages" in arguments:
        stages = arguments["stages"]
        if not (isinstance(stages, list) and all(isinstance(stage, dict) for stage in stages)):
            raise DesignError("Start each stage with the line [[stages]].")
        arguments["stages"] = [_stage(stage, n, folder) for n, stage in enumerate(stages, 1)]
    if "replicates" in arguments:
        arguments["replicates"] = _replicates(arguments["replicates"])
    return Design(**arguments)


def _replicates(arguments: Any) -> Replicates:
    if not (isinstance(arguments, dict) and {"columns", "method"} <= set(arguments)):
        raise DesignError("Give the replicates' columns and method under the line [replicates].")
    _require_known(arguments, inspect.signature(Replicates).parameters, "in replicates")
    return Replicates(**arguments)


def _stage(arguments: dict[str, Any], number: int, folder: Path) -> Stage:
    _require_known(arguments, inspect.signature(Stage).parameters, f"in stage {number}")
    try:
        if "joint" in arguments:
            arguments["joint"] = _loaded_joint(arguments["joint"], folder)
        return Stage(**arguments)
    except DesignError as error:
        raise DesignError(f"Stage {number}: {error}") from None


def _require_known(keys: Collection[str], known: Collection[str], place: str) -> None:
    for key in keys:
        if key in known:
            continue
        if key in inspect.signature(Stage).parameters:
            hint = " It belongs under a [[stages]] line."
        elif key in inspect.signature(Design).parameters:
            hint = " It belongs above the first [[stages]] or [replicates] line."
        elif key in inspect.signature(Replicates).parameters:
            hint = " It belongs under the [replicates] line."
        else:
            hint = suggestion(key, known) or f" The keys there are {', '.join(known)}."
        raise DesignError(f"Unknown key {key!r} {place}.{hint}")


def _loaded_joint(joint: Any, folder: Path) -> Any:
    if isinstance(joint, dict):
        _require_known(joint, ("columns", "types", "rows"), "in joint")
        return _loaded_table(joint)
    if isinstance(joint, list) and joint:
        return [_loaded_path(part, folder) for part in joint]
    return _loaded_path(joint, folder)


def _loaded_path(text: Any, folder: Path) -> Path:
    """A `Path`, which unlike a string can never be taken for SQL or for a table's name."""
    if not isinstance(text, str) or not text or "\0" in text:
        raise DesignError(f"joint takes a path, a list of paths or a table, not {text!r}.")
    _require_local(text, folder)
    if re.search(r"[*?[]", text) and not os.path.exists(folder / text):
        folder = Path(glob.escape(str(folder)))
    return Path(os.path.normpath(folder / text))


def _require_local(text: str, folder: Path) -> None:
    if _SQL.match(text) and not os.path.exists(folder / text):
        raise DesignError(f"A design file can't hold SQL as joint: it is only data. {_INSTEAD}")
    if _ADDRESS.search(text):
        raise DesignError(f"A design file can't hold a URL as joint: it is only data. {_INSTEAD}")


def _loaded_table(stored: Mapping[str, Any]) -> Any:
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
            f"a value of that type in each row ({error}). {_INSTEAD}"
        ) from None


def save(design: Design, path: PathLike) -> None:
    """Write a design, with the paths in it relative to the file."""
    with replacing(path, inputs=paths(design)) as temporary:
        if os.fspath(path).lower().endswith(spss_plan.SUFFIXES):
            raise DesignError("A design is saved as TOML, not as an SPSS plan. Name it *.toml.")
        lines = ["# A sample design for sqlsurvey.", f"version = {VERSION}", *_entries(design)]
        if design.replicates:
            lines += ["", "[replicates]", *_entries(design.replicates)]
        for stage in () if design.replicates and design.stages == (Stage(),) else design.stages:
            lines += ["", "[[stages]]", *_entries(stage)]
            if stage.joint is not None:
                lines += _saved_joint(stage.joint, temporary.parent)
        try:
            temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")
        except UnicodeEncodeError:
            raise DesignError("A name or path in the design is not valid Unicode.") from None


def paths(design: Design) -> list[str]:
    """The local files that a design refers to."""
    given = [os.path.expanduser(p) for stage in design.stages for p in _parts(stage.joint)]
    return [found for p in given for found in ([p] if os.path.exists(p) else glob.glob(p))]


def _parts(joint: Any) -> list[PathLike]:
    """The paths or other text that `joint` consists of, if that is all it is."""
    parts = list(joint) if isinstance(joint, list | tuple) else [joint]
    return parts if all(isinstance(part, str | os.PathLike) for part in parts) else []


def _entries(value: Design | Stage | Replicates) -> list[str]:
    tables = ("stages", "joint", "replicates")
    names = [f.name for f in dataclasses.fields(value) if f.name not in tables]
    given = {name: getattr(value, name) for name in names}
    return [
        f"{name} = {_toml(item[0] if name in ('strata', 'cluster') and len(item) == 1 else item)}"
        for name, item in given.items()
        if item not in (None, ())
    ]


def _toml(value: Any) -> str:
    if value is None:
        return "{}"  # TOML has no null.
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, float):
        return repr(value)
    # JSON spells text, integers and booleans as TOML does, but leaves DEL bare.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _saved_joint(joint: Any, folder: Path) -> list[str]:
    if parts := [_saved_path(part, folder) for part in _parts(joint)]:
        return [f"joint = {_toml(parts if isinstance(joint, list | tuple) else parts[0])}"]
    stored = _saved_table(joint)
    return [
        "",
        "[stages.joint]",
        f"columns = {_toml(stored['columns'])}",
        f"types = {_toml(stored['types'])}",
        "rows = [  # {} is a missing value.",
        *(f"    {_toml(row)}," for row in stored["rows"]),
        "]",
    ]


def _saved_path(given: PathLike, folder: Path) -> str:
    if isinstance(given, str):
        _require_local(given, Path.cwd())
    path = Path(os.path.expanduser(given)).absolute()
    # A link inside the folder moves with it. Any other is followed, as `..` from there would be.
    if ".." in path.parts or not path.is_relative_to(folder):
        path = Path(os.path.realpath(path.parent), path.name)
    if path.parts[:2] != folder.parts[:2]:
        return path.as_posix()  # With no folder in common, the two can't be moved together.
    relative = Path(os.path.relpath(path, folder)).as_posix()
    return f"./{relative}" if _SQL.match(relative) else relative


def _saved_table(joint: Any) -> dict[str, Any]:
    import pyarrow as pa

    if not isinstance(joint, pa.Table | pa.RecordBatch):
        raise DesignError(f"A design file can't hold a {type(joint).__name__} as joint. {_INSTEAD}")
    types, columns = [], []
    for field, column in zip(joint.schema, joint.columns, strict=True):
        kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        if pa.types.is_decimal128(kind) or pa.types.is_date(kind):
            cells = column.cast(pa.string()).to_pylist()
        else:
            cells = column.to_pylist()
        if not all(cell is None or isinstance(cell, int | float | str) for cell in cells):
            raise DesignError(
                f"A design file can't hold joint's column {field.name!r} of type {kind}. {_INSTEAD}"
            )
        types.append(str(kind))
        columns.append(cells)
    rows = list(zip(*columns, strict=True))
    stored = {"columns": joint.schema.names, "types": types, "rows": rows}
    _loaded_table(stored)  # A file that could not be loaded is refused now, not later.
    return stored
