"""The options that several commands share: domains, inference, output and resources."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

from sqlsurvey.cli.flags import NUMBER, Group, each_once
from sqlsurvey.errors import QueryError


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
            "help": "degrees of freedom: design (the default), domain, strata, satterthwaite, a "
            "number, or inf for normal limits",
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
