"""How options are declared and parsed, for every command.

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


def numbers(text: str) -> float | list[float]:
    """Parse one number, or a list of numbers with commas between."""
    if not all(map(NUMBER.fullmatch, parts := text.split(","))):
        raise argparse.ArgumentTypeError(f"takes numbers with commas between, not {text!r}")
    return [float(part) for part in parts] if len(parts) > 1 else float(text)


def each_once(option: str, pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    """The values of a repeated `NAME=VALUE` option, by name."""
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise QueryError(f"{option} has {name!r} twice. Give each name once.")
        found[name] = value
    return found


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
