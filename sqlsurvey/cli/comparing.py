"""The options that turn any command's estimates into comparisons, a trend or a test."""

import argparse
import re
from typing import TYPE_CHECKING

from sqlsurvey.cli.flags import Group, flag, numbers
from sqlsurvey.errors import QueryError

if TYPE_CHECKING:
    from sqlsurvey.results import Estimates

COMPARISONS = Group(
    "in place of the estimates",
    {
        "compare": {"metavar": "COLUMN", "help": "the differences between this --by's groups"},
        "to": {"metavar": "GROUP", "help": "with --compare, set each group against this one"},
        "successive": {"action": "store_true", "help": "or against the one before it"},
        "ratio": {"action": "store_true", "help": "with --compare, divide instead"},
        "adjust": {"metavar": "METHOD", "help": "with --compare, bonferroni or holm, for p"},
        "trend": {"metavar": "COLUMN", "help": "the slope of the estimates along this --by"},
        "scores": {
            "metavar": "NUMBERS",
            "type": numbers,
            "help": "with --trend, one for each group, with commas between",
        },
        "test": {
            "action": "store_true",
            "help": "one adjusted Wald test that all the rows are 0; with --compare, that the "
            "groups are alike",
        },
    },
)
_OWN = {"compare": ("to", "successive", "ratio", "adjust"), "trend": ("scores",)}


def check_comparisons(arguments: argparse.Namespace) -> None:
    """Refuse options that don't go together, before the long work."""
    if "compare" in arguments and "trend" in arguments:
        raise QueryError("--compare and --trend each give a table of their own. Give only one.")
    for method, names in _OWN.items():
        for name in names:
            if name in arguments and method not in arguments:
                raise QueryError(f"{flag(name)} goes with {flag(method)} COLUMN. Give that too.")
    if "test" in arguments and "plot" in arguments:
        raise QueryError("--test gives no estimates to draw. Leave out --plot.")


def compared(estimates: "Estimates", arguments: argparse.Namespace) -> "Estimates":
    """The comparisons or the trend that the options ask for, or else the estimates themselves."""
    given = COMPARISONS.given(arguments)
    for method, names in _OWN.items():
        if method in given:
            options = {name: given[name] for name in names if name in given}
            try:
                estimates = getattr(estimates, method)(given[method], **options)
            except QueryError as error:
                raise QueryError(re.sub(r"^along\b", flag(method), str(error))) from None
    return estimates
