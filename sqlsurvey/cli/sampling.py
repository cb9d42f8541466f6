"""The commands that plan and draw a sample."""

import argparse
from contextlib import closing
from typing import Literal

from sqlsurvey.basics.signatures import operation
from sqlsurvey.cli.flags import Group, flag, flags, own_flag
from sqlsurvey.cli.opening import READING, SOURCE, source
from sqlsurvey.cli.streams import check_output, deliver, show, tell
from sqlsurvey.sampling.planned_sizes import sample_size

SIZE = Group("precision", flags(operation(sample_size).options))


def _output(help: str) -> Group:
    formats = Literal["csv", "json", "markdown"]
    format = own_flag("format", formats, "csv (the default), json or markdown.", "FORMAT")
    return Group("output", [format, own_flag("output", str, help)])


def allocation_groups() -> list[Group]:
    from sqlsurvey import planning

    options = operation(planning.allocate).options
    strata = flag(SOURCE.option, help=options["strata"].help, positional=True)
    output = _output("Write to a .csv, .parquet, .json or .md file.")
    return [Group("allocation", flags(options, "strata")), Group("", [strata]), READING, output]


def selection_groups() -> list[Group]:
    from sqlsurvey import sample

    own = flags(operation(sample.select).options, "frame", n={"metavar": "N|FILE"})
    output = _output("Save the rows as .csv or .parquet, and the design as NAME.design.toml.")
    return [Group("selection", own), Group("", [SOURCE]), READING, output]


def size(arguments: argparse.Namespace) -> None:
    """Print the sample size."""
    show(f"{sample_size(**SIZE.given(arguments))}\n")


def allocate(arguments: argparse.Namespace) -> None:
    """Print or save the table of strata with a new column `n`, which `select --n` can read."""
    from sqlsurvey import planning
    from sqlsurvey.data.opening import connect
    from sqlsurvey.report import Report

    strata, options = source(arguments), allocation_groups()[0].given(arguments)
    inputs = []
    if "output" in arguments:
        engine, relation = connect(strata)
        with closing(engine):
            inputs = list(relation.paths)
        check_output(arguments, inputs)
    elif "format" not in arguments:
        arguments.format = "csv"
    deliver(Report(planning.allocate(strata, **options)), arguments, inputs)


def select(arguments: argparse.Namespace) -> None:
    """Draw one stage, and print its rows or save them with the design."""
    from sqlsurvey import sample
    from sqlsurvey.report import Report, to_csv
    from sqlsurvey.report.formats import rows_format

    if "output" in arguments:
        rows_format(arguments.output)
        check_output(arguments, ())
    drawn = sample.select(source(arguments), **selection_groups()[0].given(arguments))
    rows = drawn.to_arrow()
    if "output" in arguments:
        drawn.write(arguments.output)
    elif getattr(arguments, "format", "csv") == "csv":
        for start in range(0, max(len(rows), 1), 2**16):
            show(to_csv(Report(rows.slice(start, 2**16)), header=not start), export=True)
    else:
        deliver(Report(rows), arguments, ())
    tell(repr(drawn))
