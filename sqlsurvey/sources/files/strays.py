"""Tell data files from the documentation, backups and duplicates that lie beside them."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePosixPath

from sqlsurvey.basics.filenames import FORMATS, is_documentation, unpacked_name
from sqlsurvey.errors import DataError, listing, warn
from sqlsurvey.sources.files.formats import UNREADABLE
from sqlsurvey.sources.files.paths import File, reading


def is_data(file: File) -> bool:
    """True for a file that is data whatever lies beside it."""
    if is_documentation(file.parts[-1]):
        return False
    # Hive and Athena write Parquet and compressed text with no suffix.
    return file.suffix in FORMATS or file.format in ("Parquet", "text")


def data_among(files: Sequence[File]) -> list[File]:
    """The data files among `files`.

    A file that only its first bytes show to be data may be a backup or a by-product. Beside other
    data, it is read only if it has the same format, and its name is not that of a copy.
    """
    data = without_documentation([file for file in files if is_data(file)])
    others = [file for file in files if file.suffix not in FORMATS and not is_data(file)]
    readable = [file for file in others if file.format and file.format not in UNREADABLE]
    if data:
        formats = {file.format for file in data}
        readable = [file for file in readable if file.format in formats]
    stems = {_stem(file) for file in data}
    data += [file for file in readable if file.suffix in ("", ".ssp") and _stem(file) not in stems]
    if not data:
        return readable or [file for file in others if file.format]
    chosen = set(data)
    if copies := [file.name for file in readable if file not in chosen]:
        warn(
            f"Taken for copies because of their names, and not read: {listing(copies)}. "
            "To choose the files yourself, give a glob or member."
        )
    return data


def _stem(file: File) -> tuple[str, ...]:
    return (*file.parts[:-1], PurePosixPath(unpacked_name(file.parts[-1])).stem)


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
