"""The flags that describe a source and a survey, and the opening of that source and survey."""

import argparse
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from sqlsurvey.basics.decoding import decode
from sqlsurvey.basics.safe_writing import PathLike
from sqlsurvey.basics.signatures import operation
from sqlsurvey.cli.flags import Group, as_flags, dashed, flag, flags, own_flag, spelling
from sqlsurvey.cli.streams import check_output
from sqlsurvey.cli.words import NUMBER, Misread
from sqlsurvey.data.options import Query, Source
from sqlsurvey.design.values import Design, Replicates
from sqlsurvey.errors import DataError, DesignError, QueryError
from sqlsurvey.survey import Survey

_MARKS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "bar": "|", "space": " "}


def _mark(words: Sequence[str]) -> str:
    if len(words) > 1:
        raise Misread("is given twice")
    return _MARKS.get(words[0].lower(), words[0])


def _missing(words: Sequence[str]) -> Any:
    """The codes for all columns, or by column. A code with a leading zero stays text."""
    by_column: dict[str, list[str | float]] = {}
    for word in words:
        column, _, code = word.rpartition("=")
        if "," in code and all(map(NUMBER.fullmatch, code.split(","))):
            raise Misread(
                f"takes one code, not {code!r}. Repeat it for each, and write decimals with a point"
            )
        is_text = not NUMBER.fullmatch(code) or re.match(r"0\d", code)
        value = code if is_text else int(code) if re.fullmatch(r"[-+]?\d+", code) else float(code)
        by_column.setdefault(column.strip(), []).append(value)
    if "" in by_column and len(by_column) > 1:
        raise Misread("takes either CODE, for all columns, or COLUMN=CODE, not both")
    return by_column.get("", by_column)


def _layout(words: Sequence[str]) -> str | dict[str, tuple[int, int]]:
    """A codebook's path, or the positions that each `COLUMN=FIRST-LAST` gives."""
    if len(words) == 1 and ("=" not in words[0] or words[0].lower().endswith(".xml")):
        return words[0]
    positions = {}
    for word in words:
        if not (found := re.fullmatch(r"([^=]+)=\s*(\d+)(?:-(\d+))?", word)):
            raise Misread(f"takes one codebook, or COLUMN=FIRST-LAST for each column, not {word!r}")
        if (name := found[1].strip()) in positions:
            raise Misread(f"has {name!r} twice. Give each name once")
        positions[name] = int(found[2]), int(found[3] or found[2])
    return positions


_SURVEY = operation(Survey).options
SOURCE = own_flag(
    "source",
    str,
    "A file, folder, quoted glob, URL, SELECT or @FILE.sql. With --database, a table.",
    "SOURCE",
    positional=True,
)
_READING = flags(
    operation(Source).options,
    *("path", "filesystem"),
    delimiter={"reader": _mark, "help": "One character, or tab, comma, semicolon, bar or space."},
    thousands={"reader": _mark, "help": "The mark between thousands: , or . or ' or space."},
    missing={"reader": _missing, "help": "A code that means missing, in all columns or in one."},
    labels={"help": "Show the value labels of an SPSS or Stata file, or of a codebook."},
    layout={"reader": _layout},
)
READING = Group(
    "reading the source (what is left out is inferred)",
    [*_READING, own_flag("database", str, "A DuckDB file or PostgreSQL URL that has SOURCE.")],
)
RESOURCES = Group("resources", flags(_SURVEY, "source", "design", "whole_sample", "connection"))
DESIGN = Group(
    "design (a COLUMN may also be a row-level SQL expression)",
    [
        *flags(operation(Design).options, "stages", "replicates"),
        flag(_SURVEY["whole_sample"]),
        own_flag("design", str, "A TOML design file or an SPSS plan, in place of these flags."),
        flag(operation(Design.load).options["joint"], metavar="SOURCE"),
    ],
)
REPLICATES = Group(
    "replicate weights",
    [
        replace(one, option=replace(one.option, required=False))
        for one in flags(
            operation(Replicates).options,
            "df",
            columns={"name": "replicates", "metavar": "PATTERN"},
        )
    ],
)
IMPUTATIONS = Group(
    "imputations and plausible values, over which results are pooled",
    flags(
        operation(Survey.imputed).options,
        columns={"name": "imputed", "metavar": "NAME=PATTERN"},
        variance={"name": "imputed_variance"},
    ),
)
_DEFINE = replace(operation(Survey.with_columns).options["definitions"], required=False)
DEFINITIONS = Group("derived columns", [flag(_DEFINE, "define", metavar="NAME=EXPRESSION")])
OPENING_METHODS = ("imputed", "with_columns")
"""The methods that give a survey and have the flags above, in place of a step of `weight`."""


def source(arguments: argparse.Namespace) -> Source:
    """The SOURCE, with the flags that say how to read it."""
    return Source(arguments.source, **Group("", _READING).given(arguments))


def resources(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `Survey` that choose its engine."""
    return RESOURCES.given(arguments) | {"connection": getattr(arguments, "connection", None)}


@contextmanager
def opened_survey(
    arguments: argparse.Namespace, read: Sequence[PathLike] = ()
) -> Iterator[tuple[Survey, list[PathLike]]]:
    """Open the survey that the arguments describe, and list the files that no output may replace.

    `read` names the inputs that the survey does not know of, such as a query's file.
    """
    defined, data = getattr(arguments, "define", {}), source(arguments)
    with spelling(as_flags([*DESIGN.flags, *REPLICATES.flags])):
        design = _design(arguments)
    whole_sample = "whole_sample" in arguments
    with Survey(data, design, whole_sample=whole_sample, **resources(arguments)) as survey:
        inputs = [*survey._inputs, *read, *([arguments.design] if "design" in arguments else [])]
        check_output(arguments, inputs)
        _refuse_lists(arguments, [*survey._dataset.columns, *defined])
        pooled = _pooled(survey, arguments)  # Pooling is first, so that --define can use its names.
        yield (pooled.with_columns(defined) if defined else pooled), inputs


def _design(arguments: argparse.Namespace) -> Design:
    options, replicates = DESIGN.given(arguments), REPLICATES.given(arguments)
    options.pop("whole_sample", None)
    if not options and not replicates:
        raise DesignError(
            "Say how the sample was drawn: give --weight (1 for unweighted data) with any "
            "--strata and --cluster, or --design FILE."
        )
    if "design" in options:
        path, joint = options.pop("design"), options.pop("joint", None)
        if extra := [*options, *(f.name for f in REPLICATES.flags if f.dest in arguments)]:
            raise DesignError(
                f"--design gives the whole design. Leave out {', '.join(map(dashed, extra))}, "
                f"or change {path}."
            )
        return Design.load(path, joint=joint)
    if "joint" in options:
        raise DesignError("--joint goes with --design FILE. Give that too.")
    if replicates and not {"columns", "method"} <= set(replicates):
        raise DesignError("Replicate weights take both --replicates and --method.")
    return Design(**options, replicates=Replicates(**replicates) if replicates else None)


def _pooled(survey: Survey, arguments: argparse.Namespace) -> Survey:
    if not (options := IMPUTATIONS.given(arguments)):
        return survey
    if ("columns" in options) == ("stacked" in options):
        raise DesignError("For imputations, give either --imputed or --stacked.")
    with spelling(as_flags(IMPUTATIONS.flags)):
        return survey.imputed(**options)


def _refuse_lists(arguments: argparse.Namespace, columns: Sequence[str]) -> None:
    """Refuse `--by a,b`, unless a column has that very name."""
    known = {column.lower() for column in columns}

    def parts(text: str) -> list[str]:
        is_list = "," in text and text.lower() not in known and not re.search(r"""[(\[{'"]""", text)
        return [part.strip() for part in text.split(",")] if is_list else []

    for one in (one for one in arguments.flags if one.metavar == "COLUMN"):
        given = getattr(arguments, one.dest, [])
        for item in given if isinstance(given, list) else [given]:
            if isinstance(item, list) and len(item) == 1 and (names := parts(item[0])):
                apart = " ".join(names)
                raise QueryError(f"--cross takes columns with spaces between: --cross {apart}")
            if isinstance(item, str) and one.option.type.names_columns and (names := parts(item)):
                raise QueryError(
                    f"{one} takes one column. For several, repeat the flag: {one.spelled(names)}"
                )


@contextmanager
def source_opened(arguments: argparse.Namespace) -> Iterator[None]:
    """Read a SOURCE of the form `@file.sql`, and open `--database` as `arguments.connection`."""
    with ExitStack() as stack:
        if "source" in arguments:
            given, database = arguments.source, database_path(arguments)
            read = [database] if database else []
            if given.startswith("@") and not os.path.exists(given):
                read.append(given[1:])
                arguments.source = Query(read_sql(given[1:]))
            if read:
                check_output(arguments, read)
            if _is_server(arguments):
                arguments.connection = arguments.database
            elif database:
                _open_database(arguments, database, stack)
        yield


def _open_database(arguments: argparse.Namespace, path: str, stack: ExitStack) -> None:
    from sqlsurvey.engines.duckdb_database import script_connection

    limits = {name: vars(arguments).pop(name, None) for name in ("memory_limit", "threads")}
    arguments.connection = stack.enter_context(script_connection(path, True, **limits))
    if arguments.command in ("select", "allocate"):  # They take no connection.
        from sqlsurvey.data.objects.database import as_relation

        arguments.source = as_relation(arguments.source, arguments.connection)
        vars(arguments).update({name: value for name, value in limits.items() if value})


def _is_server(arguments: argparse.Namespace) -> bool:
    """True if `--database` is a PostgreSQL URL."""
    from sqlsurvey.engines.postgres import is_postgres

    if not is_postgres(given := getattr(arguments, "database", None)) and "://" in (given or ""):
        raise DataError("--database takes a DuckDB file, or a URL that starts postgresql://.")
    if is_postgres(given) and arguments.command in ("select", "allocate"):
        raise DataError(f"{arguments.command} does not run on PostgreSQL. Export the frame.")
    return is_postgres(given)


def database_path(arguments: argparse.Namespace) -> str | None:
    """The database's path. Only `run` may make a new one."""
    if not getattr(arguments, "database", None) or _is_server(arguments):
        return None
    path: str = os.path.expanduser(arguments.database)
    if arguments.command == "run" and not os.path.exists(path):
        return path
    try:
        with open(path, "rb") as file:
            # DuckDB would open a CSV file as a database in memory, and keep nothing.
            if file.read(12)[8:] == b"DUCK":
                return path
        reason = "it is not a DuckDB database"
    except OSError as error:
        reason = error.strerror or str(error)
    raise DataError(f"Can't open the database {path}: {reason}.")


def read_sql(path: str) -> str:
    """Read a query's file."""
    try:
        return decoded_sql(Path(path).expanduser().read_bytes(), path)
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Can't read the query in {path!r}: {reason}.") from None


def decoded_sql(data: bytes, place: str) -> str:
    try:
        return decode(data)
    except UnicodeError:
        raise DataError(
            f"Can't read the query in {place}: it is not in the UTF-8 encoding. Save it as UTF-8. "
            "Older programs on Western Windows save cp1252."
        ) from None
