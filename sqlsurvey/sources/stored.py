"""Choose the reader for a source that is given by paths or URLs."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sqlsurvey.basics.filenames import local_path, local_table_format, without_credentials
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.errors import DataError
from sqlsurvey.sources.base import Relation, reject_other_options
from sqlsurvey.sources.excel.sheets import ExcelSheets
from sqlsurvey.sources.files.paths import Files
from sqlsurvey.sources.files.remote import Address
from sqlsurvey.sources.files.search import Place, find_files
from sqlsurvey.sources.files.zips import require_one_table
from sqlsurvey.sources.lakes import delta, iceberg
from sqlsurvey.sources.options import Source
from sqlsurvey.sources.parquet import ParquetFiles
from sqlsurvey.sources.statistical.relation import StatisticalFiles
from sqlsurvey.sources.text.fixed import FixedWidthFiles
from sqlsurvey.sources.text.relation import TextFiles

_OPTIONS = {
    "text": ("delimiter", "decimal", "thousands", "encoding", "skip"),
    "fixed-width": ("layout", "decimal", "thousands", "encoding", "skip", "labels"),
    "Excel": ("decimal", "thousands", "skip", "sheet"),
    **dict.fromkeys(["SPSS", "Stata", "SAS"], ("encoding", "labels", "user_missing")),
    "Parquet": (),
}
"""The formats that can be read, and the format-specific options of `Source` that each takes."""


def stored_table(options: Source, engine: DuckDBEngine) -> Relation:
    """The relation for a source given by paths or URLs: a Delta or Iceberg table, or files."""
    given = options.path if isinstance(options.path, list | tuple) else [options.path]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise DataError(
            "A source can't be this list. A list takes paths and URLs; for options, put it in "
            "one Source, and to stack other sources, use Query with UNION ALL BY NAME."
        )
    places = [_place(os.fsdecode(path), options.filesystem) for path in given]
    if lake := _lake_table(places, options):
        return lake
    found = find_files(places, options, engine.scratch)
    if options.layout is not None:
        found = replace(found, format="fixed-width")
    what = f"{found.name}, which holds {found.format} data"
    reject_other_options(options, what, "member", "filesystem", *_OPTIONS[found.format])
    if options.member is None:
        require_one_table(found, lambda part: _files(part, engine))
    return _files(found, engine)


def _place(text: str, filesystem: Any) -> Place:
    """Interpret the user's text as a local path or a remote address."""
    if not text or "\0" in text:
        raise DataError(f"A source needs a path, not {without_credentials(text)!r}.")
    if filesystem is not None:
        return Address.of(text, filesystem)
    if os.path.lexists(text):
        return Path(text)
    if re.match(r"(?i)\s*[a-z][a-z0-9+:]+://", text):
        return local_path(text.strip()) or Address.of(text.strip(), None)
    return Path(os.path.expanduser(text))


def _lake_table(places: Sequence[Place], options: Source) -> Relation | None:
    """The Delta or Iceberg table at the one place given, or None if it is not such a table."""
    if len(places) > 1:
        return None
    place = places[0]
    if place.name.endswith(iceberg.METADATA):
        kind: str | None = "Iceberg"
    else:
        kind = local_table_format(place) if isinstance(place, Path) else place.table_format()
    if kind not in ("Delta", "Iceberg"):
        return None
    reject_other_options(options, f"{kind} tables", "filesystem")
    if kind == "Delta":
        return delta.delta_at(place, own_filesystem=options.filesystem is not None)
    return iceberg.iceberg_at(place)


def _files(found: Files, engine: DuckDBEngine) -> Relation:
    """The reader for the files' format."""
    if found.format == "Parquet":
        return ParquetFiles(found, engine)
    if found.format == "text":
        return TextFiles(found, engine)
    if found.format == "fixed-width":
        return FixedWidthFiles(found, engine)
    if found.format == "Excel":
        return ExcelSheets(found, engine)
    return StatisticalFiles(found, engine)
