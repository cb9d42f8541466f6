"""The options that describe a survey, and the opening of the survey that they describe."""

import argparse
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from sqlsurvey.basics.safe_writing import PathLike
from sqlsurvey.cli.flags import Group, each_once, flag, numbers
from sqlsurvey.cli.reading import source_options
from sqlsurvey.cli.scripts import resources
from sqlsurvey.cli.streams import check_output
from sqlsurvey.data.options import Source
from sqlsurvey.design.values import Design, Replicates
from sqlsurvey.errors import DesignError, QueryError
from sqlsurvey.survey import Survey


def _definition(text: str) -> tuple[str, str]:
    name, _, expression = (part.strip() for part in text.partition("="))
    # In `bmi >= 30` the name was forgotten, and the first = belongs to a comparison.
    is_comparison = name.endswith(("<", ">", "!")) or expression.startswith("=")
    if not name or not expression or is_comparison:
        raise argparse.ArgumentTypeError(
            f"takes NAME=EXPRESSION, like 'obese=bmi >= 30', not {text!r}"
        )
    return name, expression


def _imputed(text: str) -> tuple[str, str]:
    name, _, pattern = (part.strip() for part in text.partition("="))
    if not name or not pattern:
        raise argparse.ArgumentTypeError(f"takes NAME=PATTERN, like 'math=PV.+MATH', not {text!r}")
    return name, pattern


# Values such as `--weight 5` stay text. SQL reads a number as a constant anyway, and converting it
# here would hide a column that is named like one, such as `2020`.
DESIGN = Group(
    "design (a COLUMN may also be a row-level SQL expression)",
    {
        "weight": {
            "metavar": "COLUMN",
            "help": "the sampling weight, or a number (1 for unweighted data)",
        },
        "strata": {"metavar": "COLUMN", "action": "append", "help": "the stratum; may be repeated"},
        "cluster": {
            "metavar": "COLUMN",
            "action": "append",
            "help": "the first-stage unit; may be repeated",
        },
        "population": {
            "metavar": "COLUMN",
            "help": "the stratum's number of units, sampled or not, for sampling without "
            "replacement; or a number",
        },
        "rate": {
            "metavar": "COLUMN",
            "help": "the share of the stratum's units that were sampled; or a number",
        },
        "singleton": {
            "metavar": "RULE",
            "choices": ("zero", "center", "average", "error"),
            "help": "what a stratum with one unit adds to the variance: zero (the default), "
            "center, average or error",
        },
        "negative_weights": {
            "metavar": "RULE",
            "choices": ("error", "keep"),
            "help": "error (the default), or keep to take rows with a negative weight",
        },
        "whole_sample": {
            "action": "store_true",
            "help": "the source's rows are the sample as they stand, whatever its query drops or "
            "repeats",
        },
        "design": {
            "metavar": "FILE",
            "help": "a TOML design file or SPSS plan in place of these options; needed for "
            "several stages or unequal probabilities",
        },
        "joint": {
            "metavar": "SOURCE",
            "help": "with --design, the joint probabilities for an SPSS plan with UNEQUAL_WOR",
        },
    },
)

REPLICATES = Group(
    "replicate weights",
    {
        "replicates": {
            "metavar": "PATTERN",
            "action": "append",
            "help": "a regular expression for the whole names of their columns; or one column, "
            "repeated",
        },
        "method": {
            "metavar": "METHOD",
            "help": "brr, fay, jk1, jk2, jkn, sdr, bootstrap or custom",
        },
        "rho": {"metavar": "NUMBER", "type": float, "help": "Fay's coefficient"},
        "scale": {"metavar": "NUMBER", "type": float, "help": "in place of the method's own"},
        "coefficients": {
            "metavar": "NUMBERS",
            "type": numbers,
            "help": "one, or one for each replicate, with commas between",
        },
        "multiplier": {"metavar": "COLUMN", "help": "multiplies every replicate; or a number"},
        "center": {"metavar": "CENTER", "help": "estimate (the default) or mean"},
    },
)

DEFINITIONS = Group(
    "derived columns",
    {
        "define": {
            "metavar": "NAME=EXPRESSION",
            "type": _definition,
            "action": "append",
            "help": "add a column for variables, --by, --where, a query or a later --define to "
            "use; may be repeated",
        },
    },
)

IMPUTATIONS = Group(
    "imputations and plausible values, over which results are pooled",
    {
        "imputed": {
            "metavar": "NAME=PATTERN",
            "type": _imputed,
            "action": "append",
            "help": "a new name, and a regular expression for the whole names of its columns; "
            "may be repeated",
        },
        "stacked": {"metavar": "COLUMN", "help": "or else the column that numbers whole copies"},
        "imputed_variance": {
            "metavar": "RULE",
            "choices": ("all", "first"),
            "help": "which imputations give the sampling variance: all (the default) or first",
        },
    },
)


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


def _pooled(survey: Survey, arguments: argparse.Namespace) -> Survey:
    if not (options := IMPUTATIONS.given(arguments)):
        return survey
    if ("imputed" in options) == ("stacked" in options):
        raise DesignError("For imputations, give either --imputed or --stacked.")
    return survey.imputed(
        each_once("--imputed", options.get("imputed", ())) or None,
        stacked=options.get("stacked"),
        variance=options.get("imputed_variance", "all"),
    )


def _is_list(text: str, known: set[str]) -> bool:
    return "," in text and text.lower() not in known and not re.search(r"""[(\[{'"]""", text)


def _refuse_lists(arguments: argparse.Namespace, columns: Sequence[str]) -> None:
    """Refuse `--by a,b`, unless a column has that very name."""
    known = {column.lower() for column in columns}
    for crossed in getattr(arguments, "groups", ()):
        if isinstance(crossed, list) and len(crossed) == 1 and _is_list(crossed[0], known):
            apart = crossed[0].replace(",", " ")
            raise QueryError(f"--cross takes columns with spaces between: --cross {apart}")
    for name in ("by", "groups", "strata", "cluster", "within"):
        for text in getattr(arguments, name, ()):
            if isinstance(text, str) and _is_list(text, known):
                repeated = " ".join(f"{flag(name)} {part.strip()}" for part in text.split(","))
                raise QueryError(
                    f"{flag(name)} takes one column. For several, repeat the flag: {repeated}"
                )


@contextmanager
def opened_survey(
    arguments: argparse.Namespace, read: Sequence[PathLike] = ()
) -> Iterator[tuple[Survey, list[PathLike]]]:
    """Open the survey that the arguments describe, and list the command's input files.

    No output may overwrite an input. `read` names inputs that the survey does not know of, such
    as a query's file.
    """
    defined = each_once("--define", getattr(arguments, "define", ()))
    source = Source(arguments.source, **source_options(arguments))
    whole_sample = vars(arguments).pop("whole_sample", False)
    design = _design(arguments)
    with Survey(source, design, whole_sample=whole_sample, **resources(arguments)) as survey:
        inputs = [*survey._inputs, *read, *([arguments.design] if "design" in arguments else [])]
        check_output(arguments, inputs)
        _refuse_lists(arguments, [*survey._dataset.columns, *defined])
        pooled = _pooled(survey, arguments)  # It comes first, so that --define can use its names.
        yield (pooled.with_columns(defined) if defined else pooled), inputs
