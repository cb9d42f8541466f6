"""Write files atomically, and refuse to overwrite an input."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sqlsurvey.basics.filenames import (
    FORMATS,
    is_documentation,
    is_glob,
    is_ignored,
    local_table_format,
    matches,
    split_glob,
    suffix_of,
)
from sqlsurvey.errors import DataError

PathLike = str | os.PathLike[str]
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Resolve an output's path, following links, and raise if it must not be written.

    `inputs` are the files, folders and globs that the data is read from. The output may neither
    replace one of them nor be picked up by the next read of one.
    """
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise DataError(f"An output needs a file's path, not {path!r}.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    sources = [os.path.expanduser(given) for given in inputs]
    if os.fspath(path).endswith(("/", os.sep)):
        problem = "it names a folder"
    elif not os.path.isdir(target.parent):
        problem = f"there is no folder {target.parent}"
    elif any(_same_file(given, target) for given in sources):
        problem = "it is one of the inputs"
    elif affected := next((given for given in sources if _would_become_input(given, target)), None):
        problem = f"it would become part of the input {affected}"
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


def _same_file(given: str, target: Path) -> bool:
    return os.path.exists(given) and os.path.exists(target) and os.path.samefile(given, target)


def _would_become_input(given: str, target: Path) -> bool:
    """True if a file written at `target` would be read as part of the folder or glob `given`."""
    if os.path.isfile(given):
        return False
    root, pattern = split_glob(Path(given))
    root = Path(os.path.realpath(root))
    if root not in target.parents or (pattern.parts and not is_glob(str(pattern))):
        return False
    parts = target.relative_to(root).parts
    if not pattern.parts and local_table_format(root):
        return True
    data = suffix_of(target.name) in FORMATS and not is_documentation(target.name)
    # A glob such as `*.asc` selects files whose suffix is not otherwise treated as data.
    chosen = bool(pattern.suffix) and pattern.suffix == target.suffix
    return (data or chosen) and not is_ignored(parts) and matches(parts, pattern.parts)


@contextmanager
def replacing(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield an empty temporary file, which is renamed to `path` if the block succeeds."""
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
    """The error for a failed write to `place`, with a remedy if the disk is full."""
    reason = error.strerror or str(error)
    if error.errno in DISK_FULL:
        reason = f"{os.strerror(error.errno)}. Free some room, or write to another disk"
    return DataError(f"Can't write {place}: {reason}.")
