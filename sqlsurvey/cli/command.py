"""One subcommand: its arguments, its `--help`, and the wording of its messages."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlsurvey.cli.flags import Group, flag
from sqlsurvey.cli.wording import with_flags, with_named_arguments

Positionals = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Command:
    """One subcommand. To offer a new one, add it to `COMMANDS`."""

    summary: str
    positionals: Positionals
    """Each positional argument's name, and its keyword arguments for `add_argument`."""
    groups: Sequence[Group]
    """In the order of `--help`, which starts with the command's own."""
    run: Callable[[argparse.Namespace], None]
    examples: Sequence[str]

    def add_to(self, parser: argparse.ArgumentParser) -> None:
        parser.description = f"{self.summary[0].upper()}{self.summary[1:]}."
        parser.epilog = example_lines(self.examples)
        words = (s["metavar"] + " ..." * (s.get("nargs") == "+") for s in self.positionals.values())
        parser.usage = " ".join(["%(prog)s", *words, "[options]"])
        for name, settings in self.positionals.items():
            parser.add_argument(name, **settings)
        for group in self.groups:
            group.add_to(parser)

    def flags(self) -> list[str]:
        return [flag(name) for group in self.groups for name in group.options]

    def worded(self, message: str) -> str:
        """One of the library's messages, with its arguments as this command's user types them."""
        if "script" in self.positionals:
            message = with_named_arguments(message)
        return with_flags(message, self.flags())


def example_lines(examples: Sequence[str]) -> str:
    """Format examples for `--help`, with backslashes so that they can be pasted into a shell."""
    pasteable = (example.replace("\n", " \\\n      ") for example in examples)
    return "examples, from the project's folder:\n" + "\n".join(
        f"  sqlsurvey {example}" for example in pasteable
    )
