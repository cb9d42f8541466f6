"""Detect files that have a data file's suffix, but are documentation or duplicates."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePosixPath

from sqlsurvey.basics.filenames import FORMATS, unpacked_name
from sqlsurvey.errors import DataError, listing, warn
from sqlsurvey.sources.files.paths import File, reading


def without_documentation(files: Sequence[File]) -> list[File]:
    """Leave out, with a warning, any `.txt` file beside other data that reads as sentences."""
    texts = [file for file in files if file.parts[-1].lower().endswith(".txt")]
    prose = [file for file in texts if len(texts) < len(files) and _reads_as_prose(file)]
    if prose:
        warn(
            f"Taken for documentation, and not read: {listing([file.name for file in prose])}. "
            "To choose the files yourself, give a glob or member."
        )
    return [file for file in files if file not in prose]


def require_no_copies(files: Sequence[File]) -> None:
    """Raise if files differ only in suffix, like `a.csv` and `a.csv.gz`, so may be copies."""
    seen: dict[tuple[object, ...], File] = {}
    for file in files:
        name = PurePosixPath(unpacked_name(file.parts[-1]))
        stem = name.stem if file.suffix in FORMATS else name.name  # `part.0` is not `part.1`.
        first = seen.setdefault((file.parts[:-1], stem, file.format), file)
        if first is not file:
            raise DataError(
                f"{first.name} and {file.name} differ only in suffix, so they may be the same "
                "rows twice. Pick one kind with a glob, such as '*.csv', or list the files."
            )


def _reads_as_prose(file: File) -> bool:
    """True if no delimiter splits the first lines evenly, and at least half of them have words."""
    with reading(file.name), file.open(read_ahead=False) as stream:
        start = stream.read(2**15).replace(b"\0", b"")
    lines = [line.decode("latin-1") for line in start.splitlines() if line.strip()]
    for delimiter in ",;\t|":
        widths = Counter(len(cells) for cells in csv.reader(lines, delimiter=delimiter))
        if any(width > 1 and 2 * count > widths.total() for width, count in widths.items()):
            return False
    sentences = sum(bool(re.search("[A-Za-z] +[A-Za-z]", line)) for line in lines)
    return 2 * sentences >= len(lines) > 0
