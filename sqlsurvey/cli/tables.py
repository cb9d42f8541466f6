"""The commands `table` and `independence`: their options, and what they do."""

import argparse
from typing import Any

from sqlsurvey.cli.flags import Group, each_once
from sqlsurvey.cli.opening import opened_survey
from sqlsurvey.cli.options import DOMAINS, INFERENCE, estimate_options
from sqlsurvey.cli.particular import particular_options
from sqlsurvey.cli.streams import deliver, deliver_value, tell
from sqlsurvey.errors import QueryError

VARIABLES = {
    "metavar": "VARIABLE",
    "nargs": "+",
    "help": "a condition for the percent that meets it, a categorical column or C(column) for "
    "each level's, or a number for its mean; --define gives one a name to print",
}

TABLE = Group(
    "table",
    {
        "groups": {
            "metavar": "COLUMN",
            "action": "append",
            "help": "a breakdown; repeat it for others, side by side",
        },
        "cross": {
            "metavar": "COLUMN",
            "nargs": "+",
            "action": "append",
            "dest": "groups",
            "help": "a breakdown by the combinations of several columns; may be repeated",
        },
        "total": {
            "action": argparse.BooleanOptionalAction,
            "help": "whether everyone comes first; by default they do",
        },
        "statistic": {
            "metavar": "KIND",
            "action": "append",
            "help": "for numbers, mean (the default), median, gini, poverty or share-ratio; or "
            "VARIABLE=KIND, repeated",
        },
        "tests": {"action": "store_true", "help": "test that each breakdown's groups are alike"},
        "letters": {
            "metavar": "LEVEL",
            "type": float,
            "help": "such as 0.05: mark each cell with the groups that it significantly exceeds",
        },
    },
)

INDEPENDENCE = Group("test", {"where": DOMAINS.options["where"], "df": INFERENCE.options["df"]})


def table(arguments: argparse.Namespace) -> None:
    """Make the table, and deliver it."""
    options = estimate_options(arguments) | particular_options(arguments) | TABLE.given(arguments)
    if "statistic" in options:
        options["statistic"] = _statistic(options["statistic"])
    with opened_survey(arguments) as (survey, inputs):
        made = survey.table(arguments.variables, **options)
        if "show_sql" in arguments:
            tell(made.sql)
        deliver(made._report, arguments, inputs)


def _statistic(given: list[str]) -> Any:
    pairs = (text.rpartition("=")[::2] for text in given)
    kinds = each_once("--statistic", [(name, kind.replace("-", "_")) for name, kind in pairs])
    if "" in kinds and len(kinds) > 1:
        raise QueryError("Give --statistic one kind, or VARIABLE=KIND once for each variable.")
    return kinds.get("", kinds)


def independence(arguments: argparse.Namespace) -> None:
    """Print Rao and Scott's test, or export it as one row."""
    with opened_survey(arguments) as (survey, inputs):
        test = survey.independence(arguments.a, arguments.b, **INDEPENDENCE.given(arguments))
    deliver_value(test, arguments, inputs)
