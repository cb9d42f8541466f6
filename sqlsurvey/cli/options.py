"""The options that several commands share, grouped as `--help` lists them.

An option has the name of the Python keyword argument that it is passed to.
"""

import argparse
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlsurvey.errors import QueryError

NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


class _Once(argparse.Action):
    """Refuse an option that is given twice. By default, argparse silently keeps the last value."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        if self.dest in namespace:
            hint = ". Join conditions with AND" if self.dest == "where" else ""
            raise argparse.ArgumentError(self, f"can be given only once{hint}")
        setattr(namespace, self.dest, values)


@dataclass(frozen=True)
class Group:
    """Options that `--help` lists under one title."""

    title: str
    options: Mapping[str, Mapping[str, Any]]
    """Each option's Python name, and its keyword arguments for argparse's `add_argument`."""

    def add_to(self, parser: argparse.ArgumentParser) -> None:
        section = parser.add_argument_group(self.title)
        for name, settings in self.options.items():
            # An option that is left out is not passed on, so the Python method's default applies.
            common: dict[str, Any] = {"action": _Once, "default": argparse.SUPPRESS}
            section.add_argument(flag(name), **{**common, **settings})

    def given(self, arguments: argparse.Namespace) -> dict[str, Any]:
        """The options of this group that the user gave."""
        return {name: getattr(arguments, name) for name in self.options if name in arguments}


def flag(name: str) -> str:
    """Spell a Python argument as an option: `memory_limit` becomes `--memory-limit`."""
    return "--" + name.replace("_", "-")


def _degrees(text: str) -> float | str:
    return float(text) if NUMBER.fullmatch(text) or text.lower() in ("inf", "infinity") else text


def _test_value(text: str) -> tuple[str, float]:
    variable, _, number = text.rpartition("=")
    if not NUMBER.fullmatch(number):
        raise argparse.ArgumentTypeError(f"takes a number or VARIABLE=NUMBER, not {text!r}")
    return variable.strip(), float(number)


def _test_values(given: Sequence[tuple[str, float]]) -> float | dict[str, float]:
    by_variable = dict(given)
    if len(given) > 1 and ("" in by_variable or len(by_variable) < len(given)):
        raise QueryError("Give --test-value one number, or VARIABLE=NUMBER once for each variable.")
    return by_variable.get("", by_variable)


def _reliability(given: Sequence[str]) -> str | dict[str, str]:
    if len(given) == 1 and "=" not in given[0]:
        return given[0]
    if not all(re.match(r"(suppress|caution) *=", text) for text in given):
        raise QueryError(
            "Give --reliability one rule, nchs or dhs, or your own as suppress=CONDITION and "
            "caution=CONDITION, like 'suppress=n < 30'."
        )
    pairs = (text.partition("=") for text in given)
    return each_once("--reliability", [(name.strip(), text.strip()) for name, _, text in pairs])


def numbers(text: str) -> float | list[float]:
    """Parse one number, or a list of numbers with commas between."""
    if not all(map(NUMBER.fullmatch, parts := text.split(","))):
        raise argparse.ArgumentTypeError(f"takes numbers with commas between, not {text!r}")
    return [float(part) for part in parts] if len(parts) > 1 else float(text)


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


def each_once(option: str, pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    """The values of a repeated `NAME=VALUE` option, by name."""
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise QueryError(f"{option} has {name!r} twice. Give each name once.")
        found[name] = value
    return found


def definitions(arguments: argparse.Namespace) -> dict[str, str]:
    """The argument of `Survey.with_columns`, in the order that the user gave."""
    return each_once("--define", getattr(arguments, "define", ()))


def with_negatives_attached(words: Sequence[str]) -> list[str]:
    """Rewrite `--missing -1e9` as `--missing=-1e9`, or argparse would read `-1e9` as an option."""
    attached: list[str] = []
    for word in words:
        if (
            attached
            and attached[-1] in ("--at", "--missing", "--scores", "--test-value")
            and re.match(r"-[\d.]", word)
        ):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


def estimate_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments that every estimating method takes."""
    options = DOMAINS.given(arguments) | INFERENCE.given(arguments)
    if "test_value" in options:
        options["test_value"] = _test_values(options["test_value"])
    if options.get("deff") == "none":
        options["deff"] = None
    if "reliability" in options:
        options["reliability"] = _reliability(options["reliability"])
    return options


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

DOMAINS = Group(
    "domains",
    {
        "by": {
            "metavar": "COLUMN",
            "action": "append",
            "help": "estimate for each value; may be repeated",
        },
        "where": {
            "metavar": "CONDITION",
            "help": "a subpopulation, in SQL; other rows stay in the design",
        },
    },
)

INFERENCE = Group(
    "inference",
    {
        "confidence": {"metavar": "LEVEL", "type": float, "help": "of the limits (default 0.95)"},
        "test_value": {
            "metavar": "NUMBER",
            "type": _test_value,
            "action": "append",
            "help": "add t and p against this value; or VARIABLE=NUMBER, repeated",
        },
        "df": {
            "metavar": "RULE",
            "type": _degrees,
            "help": "degrees of freedom: design (the default), domain, strata, a number, or inf "
            "for normal limits",
        },
        "deff": {
            "metavar": "RULE",
            "choices": ("sample", "domain", "none"),
            "type": str.lower,
            "help": "the rows behind the design effect: sample (the default), domain, or none "
            "to skip it",
        },
        "deff_fpc": {
            "action": argparse.BooleanOptionalAction,
            "help": "whether design effects compare with sampling without replacement; by "
            "default they do, unless the weights look scaled",
        },
        "listwise": {"action": "store_true", "help": "use only rows valid on every variable"},
        "reliability": {
            "metavar": "RULE",
            "action": "append",
            "help": "flag unreliable figures: nchs, dhs, or suppress=CONDITION and "
            "caution=CONDITION on the result's columns",
        },
    },
)

OUTPUT = Group(
    "output",
    {
        "format": {
            "metavar": "FORMAT",
            "choices": ("table", "csv", "json", "markdown"),
            "help": "table (the default), markdown, or with every column and digit: csv or json",
        },
        "output": {
            "metavar": "FILE",
            "help": "write to a .csv, .parquet or .json file, or as a finished table to .xlsx, "
            ".docx, .html, .tex or .md",
        },
    },
)

PLOT = Group(
    "plot (needs the extra 'plot')",
    {
        "plot": {"metavar": "FILE", "help": "also draw the estimates in a .png, .svg or .pdf file"},
        "kind": {
            "metavar": "KIND",
            "choices": ("point", "bar", "line"),
            "help": "point (the default), bar, or line along the first --by",
        },
        "percent": {"action": "store_true", "help": "label the plot's shares as percents"},
    },
)

ENGINE = Group(
    "resources",
    {
        "memory_limit": {"metavar": "SIZE", "help": "such as 500MB; more is spilled to disk"},
        "threads": {"metavar": "N", "type": int, "help": "how many to use (default: all cores)"},
        "progress": {
            "action": argparse.BooleanOptionalAction,
            "help": "whether long work draws a bar; by default it does on a terminal",
        },
    },
)

SQL = Group(
    "diagnostics",
    {"show_sql": {"action": "store_true", "help": "print the SQL that ran, on standard error"}},
)
