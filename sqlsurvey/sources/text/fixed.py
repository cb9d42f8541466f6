"""Fixed-width files. The columns in use are cut out, and then follow every rule for text files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sqlsurvey.basics.filenames import without_credentials
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.errors import DataError, QueryError, listing
from sqlsurvey.sources.files.paths import File, Files, LocalFile
from sqlsurvey.sources.text.codebook import Codebook, read_codebook
from sqlsurvey.sources.text.layout import Field, Fixed, Layout, read_head, traits_of
from sqlsurvey.sources.text.relation import TextFiles
from sqlsurvey.sources.text.slices import is_record, slicer
from sqlsurvey.sources.text.spelling import SPACES


class FixedWidthFiles(TextFiles):
    """Files with no header, whose columns stand at the positions that `layout` gives."""

    value_labels: Mapping[str, Mapping[Any, str]]
    """The codebook's labels, by column and then by code."""

    def __init__(self, found: Files, engine: DuckDBEngine) -> None:
        given, paths = found.options.layout, found.paths
        assert given is not None
        if isinstance(given, Mapping):
            if found.options.labels is True:
                raise QueryError(
                    "labels=True needs a codebook as layout. With positions, give the labels "
                    "themselves, like labels={'race': {1: 'White'}}."
                )
            self._codebook = Codebook({n: Field(a - 1, b) for n, (a, b) in given.items()})
        else:
            path = Path(os.path.expanduser(given)).absolute()
            name = without_credentials(os.fsdecode(given))
            self._codebook = read_codebook(LocalFile(name, (path.name,), path))
            paths = (*paths, path)
        self.value_labels = self._codebook.labels
        super().__init__(found, engine)
        self.paths = paths

    def _layout(self, file: File) -> Layout:
        options, book = self._found.options, self._codebook
        skip = options.skip or 0
        head = read_head(file, options.encoding or book.encoding, skip)
        lines = [line.rstrip("\r\n") for line in head.lines[skip:] if is_record(line)]
        if not lines:
            raise DataError(f"{file.name} has no rows of data.")
        names, fields = tuple(book.fields), tuple(book.fields.values())
        # Only a line of ASCII has the same length in bytes and in characters.
        width = max(map(len, filter(str.isascii, lines)), default=max(f.stop for f in fields))
        fixed = Fixed(fields, width, book.name)
        longest = max(len(line.encode()) for line in lines)
        beyond = [repr(name) for name, one in book.fields.items() if one.start >= longest]
        # Lines may have lost the spaces at their ends, but then their lengths would differ.
        if beyond and head.complete and len(set(map(len, lines))) == 1:
            raise DataError(
                f"The lines of {file.name} end at position {longest}, but layout puts "
                f"{listing(beyond)} after that. Check that the layout is this file's."
            )
        rows = map(slicer(fields, width, head.encoding), lines)
        columns = (
            [one.read(cell.strip(SPACES)) for cell in cells]
            for one, cells in zip(fields, zip(*rows, strict=True), strict=True)
        )
        traits = tuple(
            found | {"word"} if one.is_text else found
            for one, found in zip(fields, traits_of(columns, names, options), strict=True)
        )
        # As in a file separated by commas, a codebook's 1.234 is never taken for thousands.
        delimiter = "," if book.name else "\t"
        return Layout(
            file, delimiter, names, 0, skip + 1, traits, head.encoding, head.guessed, fixed=fixed
        )
