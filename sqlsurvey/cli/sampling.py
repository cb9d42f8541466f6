"""The commands that plan and draw a sample: their options, and what they do."""

import argparse
from contextlib import closing
from typing import Any

from sqlsurvey.cli.flags import Group
from sqlsurvey.cli.options import ENGINE
from sqlsurvey.cli.reading import source_options
from sqlsurvey.cli.streams import check_output, deliver, show, tell
from sqlsurvey.data.options import Source


def _number(text: str, **settings: Any) -> dict[str, Any]:
    return {"metavar": "NUMBER", "type": float, "help": text, **settings}


def _columns(text: str) -> dict[str, Any]:
    return {"metavar": "COLUMN", "action": "append", "help": f"{text}; may be repeated"}


def _number_or_source(text: str) -> float | str:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def _output(text: str) -> Group:
    formats = {
        "choices": ("csv", "json", "markdown"),
        "help": "csv (the default), json or markdown",
    }
    return Group(
        "output",
        {"format": {"metavar": "FORMAT", **formats}, "output": {"metavar": "FILE", "help": text}},
    )


_CONFIDENCE = _number("of the margin (default 0.95)", metavar="LEVEL")

SIZE = Group(
    "precision (give --margin, and --sd or --proportion)",
    {
        "margin": _number("half the width of the confidence interval", required=True),
        "sd": _number("the variable's expected standard deviation"),
        "proportion": _number("the expected proportion; 0.5 is the most cautious"),
        "population": _number("the population's size", metavar="N", type=int),
        "confidence": _CONFIDENCE,
        "deff": _number("the expected design effect (default 1)"),
        "response_rate": _number("the share expected to answer (default 1)"),
    },
)

ALLOCATION = Group(
    "allocation (give one of --n, --budget and --margin)",
    {
        "n": _number("the whole sample's size", metavar="N", type=int),
        "budget": _number("the most to spend; needs the column cost"),
        "margin": _number("the mean's margin of error; needs the column sd"),
        "method": {
            "metavar": "METHOD",
            "help": "equal, proportional (the default), neyman (needs sd) or optimal (needs sd "
            "and cost)",
        },
        "fixed_cost": _number("the part of the budget that buys no units"),
        "confidence": _CONFIDENCE,
        "minimum": _number("the fewest in a stratum (default 2)", metavar="N", type=int),
    },
)
ALLOCATION_OUTPUT = _output("write to a .csv, .parquet, .json or .md file")

SELECTION = Group(
    "selection (give --method, --seed, and --n or --rate)",
    {
        "method": {
            "metavar": "METHOD",
            "required": True,
            "help": "srs, srs-wr, bernoulli or systematic; in proportion to --size, poisson, "
            "pps-wr, pps-systematic, pareto or sampford",
        },
        "seed": _number("the same seed gives the same sample", type=int, required=True),
        "n": {
            "metavar": "N|FILE",
            "type": _number_or_source,
            "help": "the units to draw in each stratum, or a table from allocate",
        },
        "rate": _number("the share of each stratum's units to draw"),
        "strata": _columns("the stratum"),
        "cluster": _columns("draw these units, with all their rows"),
        "size": {"metavar": "COLUMN", "help": "a row's size; a cluster's is the sum over its rows"},
        "order": _columns("what the systematic methods sort by"),
    },
)
SELECTION_OUTPUT = _output(
    "save the rows in a .csv or .parquet file, and beside it the design, as NAME.design.toml"
)
RESOURCES = Group(
    ENGINE.title, {name: ENGINE.options[name] for name in ("memory_limit", "threads")}
)


def size(arguments: argparse.Namespace) -> None:
    """Print the sample size."""
    from sqlsurvey import planning

    show(f"{planning.sample_size(**SIZE.given(arguments))}\n")


def allocate(arguments: argparse.Namespace) -> None:
    """Print or save the table of strata with a new column `n`, which `select --n` can read."""
    from sqlsurvey import planning
    from sqlsurvey.data.opening import connect
    from sqlsurvey.report import Report

    source = Source(arguments.source, **source_options(arguments))
    inputs = []
    if "output" in arguments:
        engine, relation = connect(source)
        with closing(engine):
            inputs = list(relation.paths)
        check_output(arguments, inputs)
    elif "format" not in arguments:
        arguments.format = "csv"
    deliver(Report(planning.allocate(source, **ALLOCATION.given(arguments))), arguments, inputs)


def select(arguments: argparse.Namespace) -> None:
    """Draw one stage, and print its rows or save them with the design."""
    from sqlsurvey import sample
    from sqlsurvey.report import Report, to_csv
    from sqlsurvey.report.formats import rows_format

    if "output" in arguments:
        rows_format(arguments.output)
        check_output(arguments, ())
    frame = Source(arguments.source, **source_options(arguments))
    drawn = sample.select(frame, **SELECTION.given(arguments), **RESOURCES.given(arguments))
    rows = drawn.to_arrow()
    if "output" in arguments:
        drawn.write(arguments.output)
    elif getattr(arguments, "format", "csv") == "csv":
        for start in range(0, max(len(rows), 1), 2**16):
            show(to_csv(Report(rows.slice(start, 2**16)), header=not start), export=True)
    else:
        deliver(Report(rows), arguments, ())
    tell(repr(drawn))
