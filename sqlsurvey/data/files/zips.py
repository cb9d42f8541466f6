"""The files inside a zip, read as streams."""

import io
import lzma
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

from sqlsurvey.basics.filenames import is_ignored, table_format
from sqlsurvey.data.files.paths import (
    File,
    Files,
    check_unpacked_size,
    guarded,
    reading,
    refuse_lake_table,
)
from sqlsurvey.data.relation import Relation
from sqlsurvey.errors import DataError, argument, counted, listing, message_of

MAX_UNPACKED = 200 * 10**9


@dataclass(frozen=True)
class Member(File):
    """A file in a zip."""

    archive: File
    entry: str
    size: int

    @property
    def identity(self) -> Hashable:
        return self.archive.identity, self.entry

    def open(self, *, read_ahead: bool = True) -> io.BufferedReader:
        with _zip_errors(self.name), ExitStack() as on_failure:
            archive = zipfile.ZipFile(packed := on_failure.enter_context(self.archive.open()))
            if (entry := archive.NameToInfo.get(self.entry)) is None:
                raise DataError(f"{self.archive.name} has changed, and has lost {self.entry}.")
            if entry.flag_bits & 1:
                raise DataError(
                    f"Can't read {self.name}: it is encrypted. Unpack it with its password, "
                    "and give the file."
                )
            # `zipfile` gives no more than the size that the zip states, so the limits hold.
            if entry.file_size != self.size:
                check_size(self.archive, entry.file_size)
            stream = guarded(archive.open(entry), partial(_zip_errors, self.name), packed)
            on_failure.pop_all()
        return stream

    def stamp(self) -> Hashable:
        return self.archive.stamp()


def members(archive: File) -> list[Member]:
    """The files in a zip, except hidden and marker files."""
    with _zip_errors(archive.name), archive.open() as stream, zipfile.ZipFile(stream) as opened:
        entries = sorted(opened.infolist(), key=lambda entry: entry.filename)
    found = []
    folders: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for entry in entries:
        path = entry.filename.replace("\\", "/")
        parts = tuple(part for part in path.split("/") if part not in ("", ".", ".."))
        if parts and not path.endswith("/"):
            folders[parts[:-1]].append(parts[-1])
            if not is_ignored(parts):
                name = f"{archive.name}/{'/'.join(parts)}"
                parts = (*archive.parts[:-1], *parts)
                found.append(Member(name, parts, archive, entry.filename, entry.file_size))
    for folder in {inner[:-1] for inner in folders}:
        kind = table_format(lambda name: folders.get((*folder, name), []))  # noqa: B023
        refuse_lake_table(kind, "/".join([archive.name, *folder]))
    return found


def check_size(archive: File, size: int) -> None:
    """Raise if unpacking `size` bytes from a zip could fill the disk."""
    if size > MAX_UNPACKED:
        raise DataError(
            f"{archive.name} unpacks to over {MAX_UNPACKED // 10**9} GB, which is the limit. "
            "If you trust it, unpack it and give the files."
        )
    with reading(archive.name), archive.open() as stream:
        check_unpacked_size(archive.name, stream.seek(0, io.SEEK_END), size)


def require_one_table(found: Files, read: Callable[[Files], Relation]) -> None:
    """Raise if a zip holds several data files that differ in their columns or suffixes.

    A folder is the user's own choice of files, but a publisher's zip often holds households
    beside people, or the same rows in two formats.
    """
    by_archive = defaultdict(list)
    for file in found.files:
        if isinstance(file, Member):
            by_archive[file.archive].append(file)

    def shape(file: File) -> Hashable:
        columns = read(replace(found, name=file.name, files=(file,))).columns
        return file.suffix, frozenset(name.lower() for name in columns)

    for archive, files in by_archive.items():
        if len(files) == 1:
            continue
        try:
            if len(set(map(shape, files))) == 1:
                continue
            reason = "They differ in their columns or suffixes, so they may be different tables."
        except DataError as error:
            reason = message_of(error)
        raise DataError(
            f"{archive.name} holds {counted(len(files), 'data file')}: "
            f"{listing([file.entry for file in files])}. "
            + reason
            + " Pick one with "
            + argument("member")
            + ", or give it a glob such as '*' to stack several."
        )


@contextmanager
def _zip_errors(name: str) -> Iterator[None]:
    """Turn the errors of reading a zip into a `DataError`."""
    try:
        with reading(name):
            yield
    except NotImplementedError:
        raise DataError(
            f"Can't read {name}: it is packed by a method that Python lacks, such as Deflate64. "
            "Unpack it, and give the file."
        ) from None
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, ValueError, OverflowError):
        raise DataError(f"Can't read {name}: the zip is damaged or cut short.") from None
