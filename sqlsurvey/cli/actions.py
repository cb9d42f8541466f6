"""What `check` and the estimating commands do: each calls the `Survey` method of its name."""

import argparse
from collections.abc import Sequence

from sqlsurvey.cli.comparing import check_comparisons, compared
from sqlsurvey.cli.opening import opened_survey
from sqlsurvey.cli.options import estimate_options
from sqlsurvey.cli.particular import particular_options, read_sql
from sqlsurvey.cli.streams import deliver, deliver_value, tell


def estimate(arguments: argparse.Namespace, positionals: Sequence[str]) -> None:
    """Call the `Survey` method that the command is named after."""
    check_comparisons(arguments)
    options = estimate_options(arguments) | particular_options(arguments)
    given = {name: getattr(arguments, name) for name in positionals}
    read = []
    if given.get("sql", "").startswith("@"):
        read.append(given["sql"][1:])
        given["sql"] = read_sql(read[0])
    with opened_survey(arguments, read) as (survey, inputs):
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
    with opened_survey(arguments) as (survey, inputs):
        summary = survey.check()
    deliver_value(summary, arguments, inputs)
