"""The files inside a zip, read as streams."""

import io
import lzma
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from sqlsurvey.basics.filenames import is_ignored, table_format
from sqlsurvey.errors import DataError, counted, listing
from sqlsurvey.sources.base import Relation
from sqlsurvey.sources.files.paths import File, Files, RangeStream, reading, refuse_lake_table

MAX_UNPACKED = 200 * 10**9
MAX_RATIO = 200
"""The highest compression ratio allowed, for data that unpacks to over `RATIO_FROM` bytes."""
RATIO_FROM = 10**9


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
        return io.BufferedReader(_MemberStream(self), 2**16)

    def stamp(self) -> Hashable:
        return self.archive.stamp()


class _MemberStream(RangeStream):
    """A seekable stream over the decompressed bytes of one file in a zip."""

    def __init__(self, member: Member) -> None:
        self._name = member.name
        self._open = ExitStack()
        with _zip_errors(member.name), ExitStack() as stack:
            archive = stack.enter_context(
                zipfile.ZipFile(stack.enter_context(member.archive.open()))
            )
            if member.entry not in archive.NameToInfo:
                raise DataError(f"{member.archive.name} has changed, and has lost {member.entry}.")
            entry = archive.getinfo(member.entry)
            if entry.flag_bits & 1:
                raise DataError(
                    f"Can't read {member.name}: it is encrypted. Unpack it with its password, "
                    "and give the file."
                )
            if entry.file_size != member.size:
                check_unpacked_size(member.archive, [replace(member, size=entry.file_size)])
            self._stream = stack.enter_context(archive.open(entry))
            self._open = stack.pop_all()
        # `zipfile` gives no more than the size that the zip states, so the limits hold.
        super().__init__(entry.file_size)

    def fetch(self, start: int, count: int) -> bytes:
        with _zip_errors(self._name):
            if start != self._stream.tell():
                self._stream.seek(start)
            return self._stream.read(count)

    def close(self) -> None:
        self._open.close()
        super().close()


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


def check_unpacked_size(archive: File, chosen: Sequence[Member]) -> None:
    """Raise if the chosen files of a zip would unpack to so much that they could fill the disk."""
    size = sum(member.size for member in chosen)
    if size <= RATIO_FROM:
        return
    with reading(archive.name), archive.open() as stream:
        packed = stream.seek(0, io.SEEK_END)
    if size > min(MAX_UNPACKED, MAX_RATIO * packed):
        raise DataError(
            f"{archive.name} would unpack to {size / 1e9:,.1f} GB. The limit is "
            f"{MAX_UNPACKED // 10**9} GB, and {MAX_RATIO} times the zip's own size. "
            "If you trust it, unpack it and give the files."
        )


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
            reason = str(error)
        raise DataError(
            f"{archive.name} holds {counted(len(files), 'data file')}: "
            f"{listing([file.entry for file in files])}. {reason} Pick one with member, "
            "or give it a glob such as '*' to stack several."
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
