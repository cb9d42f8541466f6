"""Find the data files that paths, folders, globs, URLs and zips stand for."""

import glob
import os
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path

from sqlsurvey.basics.filenames import (
    FORMATS,
    is_glob,
    is_ignored,
    local_table_format,
    matches,
    split_glob,
    without_credentials,
)
from sqlsurvey.data.files.formats import UNREADABLE
from sqlsurvey.data.files.paths import File, Files, LocalFile, reading, refuse_lake_table
from sqlsurvey.data.files.remote import Address
from sqlsurvey.data.files.strays import Leftovers, data_among, is_data, is_log, require_no_copies
from sqlsurvey.data.files.zips import check_size, members
from sqlsurvey.data.options import Source
from sqlsurvey.errors import DataError, QueryError, argument, listing, suggestion

Place = Path | Address


def find_files(places: Sequence[Place], options: Source, scratch: Path) -> Files:
    """Find the data files at `places`. Raises if one occurs twice, or if their formats differ."""
    name = listing([_shown(place) for place in places])
    files: dict[Hashable, File] = {}
    paths: dict[Path, None] = {}
    for place in places:
        with reading(_shown(place)):
            found, named = _local_files(place) if isinstance(place, Path) else place.files(scratch)
            data = _data_files(found, named, options.member, _shown(place))
        for file in data:
            if files.setdefault(file.identity, file) is not file:
                raise DataError(
                    f"The source takes in {file.name} twice, which would double its rows. "
                    "Name each file once."
                )
        if isinstance(place, Path):
            paths |= dict.fromkeys([place.absolute(), *_local_paths(data)])
    parquet = _local_paths([file for file in files.values() if file.format == "Parquet"])
    for folder in {parent for path in parquet for parent in path.parents}:
        refuse_lake_table(local_table_format(folder), folder)
    formats = {file.format or "text": file for file in reversed(files.values())}
    if options.layout is not None:
        return Files(name, "fixed-width", tuple(files.values()), options, tuple(paths))
    for kind, file in formats.items():
        if kind in UNREADABLE:
            raise DataError(f"Can't read {file.name}: " + UNREADABLE[kind] + ".")
    if len(formats) > 1:
        examples = [f"{kind} ({file.name})" for kind, file in formats.items()]
        raise DataError(
            f"The files of {name} are of several formats: {listing(examples)}. Pick one with a "
            "glob or with " + argument("member") + ", such as '*.csv' or '*.parquet'."
        )
    return Files(name, next(iter(formats)), tuple(files.values()), options, tuple(paths))


def _shown(place: Place) -> str:
    return without_credentials(str(place)) if isinstance(place, Path) else place.name


def _local_paths(files: Sequence[File]) -> list[Path]:
    """The local paths of the files, or of the zips that contain them."""
    outer = (getattr(file, "archive", file) for file in files)
    return [file.path for file in outer if isinstance(file, LocalFile)]


def _data_files(found: Sequence[File], named: bool, member: str | None, name: str) -> list[File]:
    """Pick out the data files from `found` and from the zips among them.

    `named` is true if the user named the files directly, so that an unknown suffix is accepted.
    """
    left = Leftovers(name, member)
    found = left.without(found)
    alone = named and len(found) == 1
    zips = {
        file: members(file)
        for file in found
        if (alone or file.suffix in FORMATS) and file.format == "zip"
    }
    loose = [file for file in found if file not in zips]
    packed = left.without([file for inside in zips.values() for file in inside], zipped=True)
    if member is not None:
        if alone and not zips:
            raise QueryError(
                argument("member") + f" picks from a zip or a folder, and {name} is one file."
            )
        data = _select_member([*loose, *packed], member, name)
    else:
        data = data_among([*loose, *packed])
        if not data and (named or len(packed) == 1):
            data = packed if len(packed) == 1 else loose
    data = left.committed(data)
    if not data:
        others = listing([file.parts[-1] for file in (*loose, *packed)])
        advice = f" If one of {others} is data, name it with " + argument("member") + "."
        raise DataError(f"There is no data file in {name}." + (advice if others else ""))
    chosen = set(data)
    if chosen.intersection(loose) and chosen.intersection(packed):
        examples = [
            next(file.name for file in group if file in chosen) for group in (loose, packed)
        ]
        raise DataError(
            f"{name} has data both loose ({examples[0]}) and zipped ({examples[1]}), which may be "
            "the same rows twice. Pick one kind with a glob, such as '*.zip', or list the files."
        )
    require_no_copies([file for file in loose if file in chosen])
    for archive, inside in zips.items():
        check_size(archive, sum(one.size for one in inside if one in chosen))
    return data


def _select_member(files: Sequence[File], member: str, name: str) -> list[File]:
    """The files that `member` selects: by whole path, then by the end of a path, then as a glob."""
    pattern = tuple(part for part in member.replace("\\", "/").split("/") if part)
    for depth in (None, -len(pattern)):
        exact = [file for file in files if file.parts[depth:] == pattern]
        if len(exact) > 1 and len({getattr(file, "archive", None) for file in exact}) < len(exact):
            raise DataError(
                argument("member", member)
                + f" could be {listing([file.name for file in exact])}. Give its folder too, or "
                f"'**/{member}' for all."
            )
        if exact:
            return exact
    lowered = ["**", *(part.lower() for part in pattern)]
    found = [file for file in files if matches([part.lower() for part in file.parts], lowered)]
    if not found:
        names = list(dict.fromkeys("/".join(file.parts) for file in files))
        raise DataError(
            f"No file in {name} matches "
            + argument("member", member)
            + "."
            + (suggestion(member, names) or f" It holds {listing(names) or 'none'}.")
        )
    return [file for file in found if is_data(file) or file.suffix == ".ssp"] or found


def _local_files(path: Path) -> tuple[list[File], bool]:
    """The files at a local path or glob, and True if the path names files rather than a folder."""
    name = _shown(path)
    if os.path.isfile(path):
        return [LocalFile(name, (path.name,), path.absolute())], True
    if os.path.exists(path) and not os.path.isdir(path):
        raise DataError(f"Can't read {name}: it is a pipe or a device. Save the data to a file.")
    root, rest = split_glob(path)
    matched = [root]
    if rest.parts:
        matched = [root / match for match in glob.glob(str(rest), root_dir=root, recursive=True)]
        if not matched and is_glob(str(rest)):
            raise DataError(f"No file matches {name}.")
        if not matched:
            raise DataError(f"There is no file {name}.{suggestion(str(rest), os.listdir(root))}")
    found = sorted({file for match in matched for file in _walk(match, root)})
    named = all(is_log(file.parts) for file in set(found) - set(matched))
    if rest.parts:
        # A glob such as `*.parquet` passes over the logs that say which of its files count.
        folders = {root / up for match in matched for up in match.relative_to(root).parents}
        logs = (log for at in folders for log in at.glob("_*") if is_log(log.parts))
        found = sorted({*found, *(file for log in logs for file in _walk(log, root))})
    files: list[File] = [
        LocalFile(str(file), file.relative_to(root).parts, file.absolute()) for file in found
    ]
    return files, named


def _walk(path: Path, root: Path) -> Iterator[Path]:
    """Yield the files at or below `path`, except hidden and marker files."""
    if is_ignored(path.relative_to(root).parts):
        return
    if path.is_dir():
        for child in path.iterdir():
            yield from _walk(child, root)
    elif path.is_file() or (path.suffix and not path.exists()):
        # A broken link may stand for missing rows, so it stays, to be reported.
        yield path
