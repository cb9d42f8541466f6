"""Write a file whole or not at all, and never over an input."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sqlsurvey.basics.filenames import (
    FORMATS,
    is_glob,
    is_ignored,
    is_prose,
    local_table_format,
    matches,
    split_glob,
    suffix_of,
)
from sqlsurvey.errors import DataError

PathLike = str | os.PathLike[str]
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """The file that `path` leads to, after any links, if an output may go there.

    `inputs` are files, and the folders and globs that files are found by.
    """
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise DataError(f"An output needs a file's path, not {path!r}.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    sources = [os.path.expanduser(given) for given in inputs]
    if os.fspath(path).endswith(("/", os.sep)):
        problem = "it names a folder"
    elif not os.path.isdir(target.parent):
        problem = f"there is no folder {target.parent}"
    elif any(_same(given, target) for given in sources):
        problem = "it is one of the inputs"
    elif taker := next((given for given in sources if _would_take(given, target)), None):
        problem = f"it would become part of the input {taker}"
    elif not os.path.lexists(target):
        return target
    elif not target.is_file():
        # Renaming over a device or a pipe would destroy it, not write to it.
        problem = "it is a folder" if target.is_dir() else "it is not an ordinary file"
    elif not os.access(target, os.W_OK):
        problem = "it is read-only"
    else:
        return target
    raise DataError(f"Can't write {os.fspath(path)}: {problem}. Choose another path.")


def _same(given: str, target: Path) -> bool:
    return os.path.exists(given) and os.path.exists(target) and os.path.samefile(given, target)


def _would_take(given: str, target: Path) -> bool:
    """Whether the next read of a folder, glob or lake table would meet a file at `target`."""
    if os.path.isfile(given):
        return False
    root, pattern = split_glob(Path(given))
    root = Path(os.path.realpath(root))
    if root not in target.parents or (pattern.parts and not is_glob(str(pattern))):
        return False
    parts = target.relative_to(root).parts
    if not pattern.parts and local_table_format(root):
        return True
    data = suffix_of(target.name) in FORMATS and not is_prose(target.name)
    # A glob such as `*.asc` makes data of a suffix that is otherwise passed over.
    chosen = bool(pattern.suffix) and pattern.suffix == target.suffix
    return (data or chosen) and not is_ignored(parts) and matches(parts, pattern.parts)


@contextmanager
def replacing(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield an empty file beside `path`, which takes its place if the block succeeds."""
    try:
        target = writable(path, inputs)
        temporary = target.with_name(f".sqlsurvey-{secrets.token_hex(8)}.tmp")
        # Unlike `tempfile`, this leaves the permissions to the user's umask.
        temporary.touch(exist_ok=False)
        try:
            if target.exists():
                shutil.copymode(target, temporary)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            with suppress(OSError):
                temporary.unlink()
    except OSError as error:
        raise cannot_write(os.fspath(path), error) from None


def cannot_write(place: str, error: OSError) -> DataError:
    reason = error.strerror or str(error)
    if error.errno in DISK_FULL:
        reason = f"{os.strerror(error.errno)}. Free some room, or write to another disk"
    return DataError(f"Can't write {place}: {reason}.")
