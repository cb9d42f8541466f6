"""What the commands do: each turns its arguments into calls of the Python interface."""

import argparse
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from sqlsurvey.basics.safe_writing import PathLike
from sqlsurvey.cli.comparing import check_comparisons, compared
from sqlsurvey.cli.options import (
    DESIGN,
    IMPUTATIONS,
    REPLICATES,
    definitions,
    each_once,
    estimate_options,
    flag,
)
from sqlsurvey.cli.particular import particular_options, read_sql
from sqlsurvey.cli.reading import source_options
from sqlsurvey.cli.scripts import resources
from sqlsurvey.cli.streams import check_output, deliver, deliver_value, tell
from sqlsurvey.design.values import Design, Replicates
from sqlsurvey.errors import DesignError, QueryError
from sqlsurvey.sources.options import Source
from sqlsurvey.survey import Survey


def _replicates(options: dict[str, Any]) -> Replicates | None:
    if not options:
        return None
    if not {"replicates", "method"} <= set(options):
        raise DesignError("Replicate weights take both --replicates and --method.")
    columns = options.pop("replicates")
    return Replicates(columns if len(columns) > 1 else columns[0], **options)


def _design(arguments: argparse.Namespace) -> Design:
    replicates = REPLICATES.given(arguments)
    options = DESIGN.given(arguments) | replicates
    if not options:
        raise DesignError(
            "Say how the sample was drawn: give --weight (1 for unweighted data) with any "
            "--strata and --cluster, or --design FILE."
        )
    if "design" not in options:
        if "joint" in options:
            raise DesignError("--joint goes with --design FILE. Give that too.")
        return Design(**DESIGN.given(arguments), replicates=_replicates(replicates))
    path, joint = options.pop("design"), options.pop("joint", None)
    if options:
        raise DesignError(
            f"--design gives the whole design. Leave out {', '.join(map(flag, options))}, "
            f"or change {path}."
        )
    return Design.load(path, joint=joint)


def _imputed(survey: Survey, arguments: argparse.Namespace) -> Survey:
    if not (options := IMPUTATIONS.given(arguments)):
        return survey
    if ("imputed" in options) == ("stacked" in options):
        raise DesignError("For imputations, give either --imputed or --stacked.")
    return survey.imputed(
        each_once("--imputed", options.get("imputed", ())) or None,
        stacked=options.get("stacked"),
        variance=options.get("imputed_variance", "all"),
    )


def _refuse_lists(arguments: argparse.Namespace, columns: Sequence[str]) -> None:
    """Refuse `--by a,b`, unless a column has that very name."""
    known = {column.lower() for column in columns}
    for name in ("by", "groups", "strata", "cluster", "within"):
        for text in getattr(arguments, name, ()):
            if (
                "," in text
                and isinstance(text, str)
                and text.lower() not in known
                and not re.search(r"""[(\[{'"]""", text)
            ):
                repeated = " ".join(f"{flag(name)} {part.strip()}" for part in text.split(","))
                raise QueryError(
                    f"{flag(name)} takes one column. For several, repeat the flag: {repeated}"
                )


@contextmanager
def _survey(
    arguments: argparse.Namespace, read: Sequence[PathLike] = ()
) -> Iterator[tuple[Survey, list[PathLike]]]:
    """Open the survey that the arguments describe, and list the command's input files.

    No output may overwrite an input. `read` names inputs that the survey does not know of, such
    as a query's file.
    """
    defined = definitions(arguments)
    source = Source(arguments.source, **source_options(arguments))
    with Survey(source, _design(arguments), **resources(arguments)) as survey:
        inputs = [*survey._inputs, *read, *([arguments.design] if "design" in arguments else [])]
        check_output(arguments, inputs)
        _refuse_lists(arguments, [*survey._dataset.columns, *defined])
        pooled = _imputed(survey, arguments)  # It comes first, so that --define can use its names.
        yield (pooled.with_columns(defined) if defined else pooled), inputs


def estimate(arguments: argparse.Namespace, positionals: Sequence[str]) -> None:
    """Call the `Survey` method that the command is named after."""
    check_comparisons(arguments)
    options = estimate_options(arguments) | particular_options(arguments)
    given = {name: getattr(arguments, name) for name in positionals}
    read = []
    if given.get("sql", "").startswith("@"):
        read.append(given["sql"][1:])
        given["sql"] = read_sql(read[0])
    with _survey(arguments, read) as (survey, inputs):
        method = getattr(survey, arguments.command.replace("-", "_"))
        estimates = compared(method(**given, **options), arguments)
        if "show_sql" in arguments:
            tell(estimates.sql)
        if "test" in arguments:
            deliver_value(estimates.test(), arguments, inputs)
        else:
            deliver(estimates._report, arguments, inputs)


def check(arguments: argparse.Namespace) -> None:
    """Print the survey's summary, or export it as one row."""
    with _survey(arguments) as (survey, inputs):
        summary = survey.check()
    deliver_value(summary, arguments, inputs)
