"""The commands: one for each `Survey` method that gives a result, and a few more."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from sqlsurvey.basics.signatures import Gives, methods
from sqlsurvey.cli import columns, estimating, opening, sampling, scripts, weighting
from sqlsurvey.cli.examples import examples
from sqlsurvey.cli.flags import Flag, Group, as_flags
from sqlsurvey.cli.streams import OUTPUT
from sqlsurvey.errors import in_sql, respelled, spelled
from sqlsurvey.survey import Survey

EXAMPLES_TITLE = "examples, from the project's folder:"


@dataclass(frozen=True)
class Command:
    """One subcommand."""

    summary: str
    run: Callable[[argparse.Namespace], None]
    groups: Callable[[], Sequence[Group]]
    """Gives the flags in the order of `--help`. Only the chosen command's are ever made."""

    @cached_property
    def flags(self) -> list[Flag]:
        return [flag for group in self.groups() for flag in group.flags]

    def add_to(self, parser: argparse.ArgumentParser, name: str) -> None:
        parser.description = f"{self.summary}."
        if lines := examples(name):
            parser.epilog = "\n".join([EXAMPLES_TITLE, *lines])
        positionals = (flag for flag in self.flags if flag.positional)
        words = (f"{flag}{' ...' * (flag.settings.get('nargs') == '+')}" for flag in positionals)
        parser.usage = " ".join(["%(prog)s", *words, "[options]"])
        for group in self.groups():
            section = parser.add_argument_group(group.title)
            for flag in group.flags:
                flag.add_to(parser if flag.positional else section, group.flags)

    def read_values(self, arguments: argparse.Namespace) -> None:
        """Replace the words that argparse gathered with their values."""
        for dest, flag in {flag.dest: flag for flag in reversed(self.flags)}.items():
            if dest in arguments:
                setattr(arguments, dest, flag.value(getattr(arguments, dest)))
        arguments.flags = self.flags

    def worded(self, message: str) -> str:
        """A message, with the arguments that it names as this command's user types them."""
        in_script = scripts.SCRIPT in self.flags
        return spelled(respelled(message, as_flags(self.flags)), in_sql if in_script else str)


def commands() -> dict[str, Command]:
    """Every command, by its name."""
    found = {
        method.name.replace("_", "-"): Command(
            method.doc.summary.replace("`", ""),
            partial(estimating.run, method),
            partial(estimating.groups, method),
        )
        for method in methods(Survey)
        if method.gives not in (Gives.SURVEY, Gives.NOTHING)
    }
    source = Group("", [opening.SOURCE])
    return found | {
        "weight": Command(
            "Make replicates, adjust the weights, and save a public file",
            weighting.weight,
            lambda: [
                *(source, weighting.steps(), weighting.SAVING, opening.DESIGN, opening.REPLICATES),
                *(opening.DEFINITIONS, opening.READING, opening.RESOURCES),
            ],
        ),
        "columns": Command(
            "List a source's columns, with their types and labels",
            columns.columns,
            lambda: [source, opening.READING, OUTPUT, opening.RESOURCES],
        ),
        "run": Command(
            "Run a SQL script, in which se() is a function", scripts.run, lambda: [scripts.RUNNING]
        ),
        "compile": Command(
            "Turn a script into one SELECT that runs without sqlsurvey",
            scripts.compile_script,
            lambda: [scripts.COMPILING],
        ),
        "size": Command(
            "Find the sample size that gives a margin of error",
            sampling.size,
            lambda: [sampling.SIZE],
        ),
        "allocate": Command(
            "Share a sample among strata", sampling.allocate, sampling.allocation_groups
        ),
        "select": Command(
            "Draw a sample from a frame, with its design",
            sampling.select,
            sampling.selection_groups,
        ),
    }
